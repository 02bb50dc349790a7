"""Follow one odometry stream through whatever else its topic brings, and find its breaks.

One message cannot tell a dropout from a stray stamp, or a reset from a second publisher. So an
unexpected message is held in a branch, with those that go on from it. If the old track resumes,
the branch is dropped. If the branch lasts, it becomes the stream.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

from mac_ros.sources.fields import SECOND, Pose
from mac_ros.sources.pace import Observation, Pace, begins_alone, speed_of
from mac_ros.sources.second_publisher import PATIENCE, SecondPublisher, unzip

OTHER_CLOCK = 3600 * SECOND  # a step in time that is sooner another clock than a pause
LOST_VARIANCE = 9999.0  # in x, by which odometry says that it has lost track
LOST, RESET = "the odometry has lost track", "the odometry was reset"
JUMPED_BACK, MISDATED = "time has jumped back", "the first message was misdated"
STALE = "skipping odometry whose header.stamp does not advance"
_STRAY = "skipped an odometry message that is out of line with those around it, in time or place"
_TWO = (
    "two publishers seem to share the odometry topic: following one and skipping the other. "
    "Give each a topic of its own"
)
_BRANCHES = 3  # a reset, a second publisher and a stray message, all at once
_LONGEST_BRANCH = 5000  # messages, where stamps creep
_FASTEST = 100.0  # m/s
_CLOCK_PATIENCE = 1.0  # seconds for which time has to stay back; less is messages out of order


Branch: TypeAlias = list[Observation]


class Step(NamedTuple):
    """A sample of the stream that is followed."""

    sample: Observation
    broke: str = ""  # why no edge may lead here
    old_T_body: Pose = ()  # at a break, the best guess in the odometry frame before it
    strides: float = 1.0  # how many messages' worth of motion it brings


class Follower:
    def __init__(self, jump: float, warn: Callable[[str], None]) -> None:
        self.pace, self._warn = Pace(jump), warn
        self._losses: list[int] = []  # the last good stamp before each loss that is no break yet
        self._branches: list[Branch] = []  # the one that grew last comes last
        self._second = SecondPublisher()
        self._count = 0

    def state(self) -> list[Any]:
        branches = [list(branch) for branch in self._branches]
        return [self.pace.state(), list(self._losses), branches, self._second, min(self._count, 2)]

    def restore(self, state: list[Any]) -> None:
        pace, losses, branches, second, self._count = state
        self.pace.restore(*pace)
        self._losses = [self.pace.last.stamp] if losses is True else list(losses or ())
        self._branches = [[Observation(*values) for values in branch] for branch in branches]
        self._second = SecondPublisher(*second)

    def resume_at(self, sample: Observation, lost: bool) -> None:
        self.pace.append(sample, broke=True)
        self._losses, self._count = [sample.stamp] if lost else [], 2

    @property
    def doubts_clock(self) -> bool:
        """Whether time may have jumped back, so that a stamp could name either of two moments."""
        return any(len(b) > 1 and b[0].stamp < self.pace.last.stamp for b in self._branches)

    def take(self, sample: Observation, patient: bool = False) -> list[Step]:
        """The steps that this sample settles. If `patient`, it proves no branch."""
        if self.pace.recent and self._is_repeat(sample):
            return []
        if not self.pace.recent or self._is_next(sample):
            return [self._accept(Step(sample))]
        branch, interleaved = self._extend(sample)
        outdone = any(self._is_better(other, branch, interleaved) for other in self._branches)
        if len(branch) >= _LONGEST_BRANCH or (not (patient or outdone) and self._lasts(branch)):
            return self._follow(branch)
        return []

    def signals_loss(self, sample: Observation) -> bool:
        """Whether the variance leaps.

        A filter's may creep up to any size, also unheard, so only a marker goes on saying so.
        """
        pace, variance = self.pace, sample.variance
        if not (pace.recent and sample.shares_frames(pace.last)):
            return False
        marker = math.isinf(variance) or variance.is_integer()
        leaps = variance > max(LOST_VARIANCE, 10 * pace.last.variance)
        return leaps and (marker or not pace.overdue(sample.seconds_after(pace.last)))

    def lose(self, sample: Observation) -> None:
        """Take a message that says it knows no pose; the one it holds may be empty."""
        if not self.pace.recent:
            self._warn(f"{LOST}: waiting for its first good pose")
            return
        last, seconds = self.pace.last, sample.seconds_after(self.pace.last)
        # A pose elsewhere may be another publisher's, until the followed one fails to come.
        near = not sample.pose or self.pace.reaches(sample.metres_from(last), seconds)
        ours = sample.shares_frames(last) or not sample.frame
        if ours and seconds > 0 and (near or self.pace.overdue(seconds)):
            # The break belongs after the messages that came before, even those that still wait.
            waiting = (b[-1].stamp for b in self._branches if b[-1].stamp < sample.stamp)
            self._losses = sorted({*self._losses, max([last.stamp, *waiting])})
            self._warn_of_break(LOST)

    def forget_branches(self) -> None:
        self._branches = []

    def finish(self) -> list[Step]:
        """No more will come: believe the branch that needs no break, or that has most to show."""
        steps = []
        while self._branches:
            branch = max(self._branches, key=len)
            seconds = branch[0].seconds_after(self.pace.last)
            harmless = 0 < seconds < OTHER_CLOCK / SECOND and not self._judge(branch).broke
            if not self._is_from_second(branch) and (harmless or len(branch) > 2):
                steps += self._follow(branch)
            else:
                self._branches.remove(branch)
        return steps

    def _is_repeat(self, sample: Observation) -> bool:
        """Whether it was delivered twice, or a timer has sent a moving robot's last pose again."""
        recent = self.pace.recent
        if any(sample[:4] == branch[-1][:4] for branch in self._branches):
            return True
        ends = [(recent[-1], *branch[-2:])[-2:] for branch in self._branches]
        ends += [(recent[-2], recent[-1])] if len(recent) > 1 else []
        return any(sample.lingers(*pair) for pair in ends)

    def _is_next(self, sample: Observation) -> bool:
        pace, last = self.pace, self.pace.last
        seconds = sample.seconds_after(last)
        if not sample.shares_frames(last) or seconds <= 0 or pace.overdue(seconds):
            return False
        if (
            self._second.offset
            and self._second.is_known(pace)
            and self._second.resembles(sample, pace)
        ):
            return False
        # What it would overtake is dropped only if it fits much worse.
        overtaken = (b[0] for b in self._branches if last.stamp < b[0].stamp < sample.stamp)
        return (
            pace.in_line(sample)
            and pace.turns_to([sample], seconds)
            and all(
                2 * pace.miss(sample) <= pace.miss(head)
                for head in overtaken
                if head.shares_frames(last)
            )
            and not (math.hypot(*sample.pose[:2]) < 1 and pace.restarted(sample, seconds, 0.0))
        )

    def _extend(self, sample: Observation) -> tuple[Branch, list[Branch]]:
        """Add the sample to the branch that it goes on from, or to a new one.

        Gives that branch, and those that have grown since it last did.
        """
        fitting = [branch for branch in self._branches if self._goes_on(branch, sample)]
        branch = min(fitting, key=lambda b: sample.apart_from(b[-1]), default=[])
        interleaved = self._branches[self._branches.index(branch) + 1 :] if branch else []
        branch.append(sample)
        if len(branch) == 3 and branch[0].stamp <= self.pace.last.stamp and begins_alone(branch):
            del branch[0]  # a stray stamp must not add to the time that the rest has lasted
        others = [other for other in self._branches if other is not branch]
        if len(others) == _BRANCHES:
            others.remove(min(others, key=len))
            if sample.stamp <= self.pace.last.stamp:
                self._warn(STALE)
        self._branches = [*others, branch]
        return branch, interleaved

    def _goes_on(self, branch: Branch, sample: Observation) -> bool:
        pace, last, end = self.pace, self.pace.last, branch[-1]
        seconds, metres = sample.seconds_after(end), sample.metres_from(end)
        if seconds <= 0 or not sample.shares_frames(end):
            return False
        if len(branch) > 1 and self._is_from_second(branch):  # the old track must not run into it
            return self._second.goes_on(branch, sample, pace)
        if end.stamp <= last.stamp < sample.stamp:  # as when a clock was set back by a little
            return len(branch) > 1 and not pace.overdue(seconds) and pace.reaches(metres, seconds)
        could_resume = sample.stamp > last.stamp and sample.shares_frames(last)
        nearer = 2 * sample.apart_from(last) < sample.apart_from(end)
        if could_resume and nearer and not pace.overdue(seconds):
            return False
        return pace.reaches(metres, seconds, speed_of(branch[-4:]) if branch[1:] else _FASTEST)

    def _lasts(self, branch: Branch) -> bool:
        """Whether the branch has gone on for long enough, while the old track stayed silent."""
        pace, head, end = self.pace, branch[0], branch[-1]
        span, gap = end.seconds_after(head), head.seconds_after(pace.last)
        if len(branch) < 2 or (self._is_from_second(branch) and span < PATIENCE):
            return False
        if end.stamp <= pace.last.stamp:
            return len(branch) > 2 and (span >= _CLOCK_PATIENCE or self._count == 1)
        # A slow stream may have sped up: unlike a second publisher, it goes on from where it was.
        sped_up = span >= PATIENCE and head.apart_from(pace.last) <= 2 * head.apart_from(branch[1])
        if gap > 0 and not (sped_up or pace.missed_one(end.seconds_after(pace.last))):
            return False
        if len(branch) > 2:
            return span >= 1.5 * pace.interval or not self._judge(branch).broke
        return not (pace.overdue(gap) and span > gap / 2) and not self._judge(branch).broke

    def _is_better(self, other: Branch, branch: Branch, interleaved: list[Branch]) -> bool:
        """Whether another branch is alive that fits the old track better."""
        pace, last = self.pace, self.pace.last
        abreast = not pace.overdue(abs(branch[-1].seconds_after(other[-1])))
        return (
            other[0].stamp > last.stamp
            and other[0].shares_frames(last)
            and (abreast or other in interleaved)
            and (not branch[0].shares_frames(last) or pace.miss(other[0]) < pace.miss(branch[0]))
            and not self._is_from_second(other)
        )

    def _judge(self, branch: Branch) -> Step:
        """The step to the branch's first sample."""
        pace, last, head = self.pace, self.pace.last, branch[0]
        seconds, metres = head.seconds_after(last), head.metres_from(last)
        elapsed = seconds if seconds > 0 else pace.interval
        speed = 0.0
        if len(branch) > 2:  # the last pose may have been as old as these are apart
            speed = speed_of(branch[:4])
            elapsed = max(elapsed, min(b.seconds_after(a) for a, b in pairwise(branch[:3])))
        moved_on = (
            head.frame == last.frame
            and pace.reaches(metres, elapsed, speed)
            and pace.turns_to(branch, elapsed)
            and not pace.restarted(head, elapsed, speed)
        )
        if branch[-1].stamp <= last.stamp:
            return Step(head, JUMPED_BACK, head.pose if moved_on else pace.guess(head, speed))
        if not (moved_on and head.shares_frames(last)):
            return Step(head, RESET, pace.guess(head, speed))
        if pace.overdue(seconds) and pace.stride:
            return Step(head, strides=max(min(seconds / pace.interval, metres / pace.stride), 1))
        return Step(head)

    def _follow(self, branch: Branch) -> list[Step]:
        self._branches.remove(branch)
        steps = self._follow_cut_short(branch[0]) if self._judge(branch).broke == RESET else []
        last, step = self.pace.last, self._judge(branch)
        if step.broke == RESET and len(branch) > 2 and self._begins_astray(branch):
            self._warn(_STRAY)
            branch = branch[1:]
            step = self._judge(branch)
        gap = branch[0].stamp - last.stamp
        if self._count == 1 and not 0 <= gap < (OTHER_CLOCK if last.stamp else SECOND):
            step = Step(branch[0], MISDATED)
        elif step.broke != JUMPED_BACK and gap <= 0:
            self._warn(STALE)
            branch = [sample for sample in branch if sample.stamp > last.stamp]
            step = step._replace(sample=branch[0])
        steps.append(self._accept(step, self.pace.paused_before(branch)))
        for sample in branch[1:]:
            steps += self.take(sample)
        return steps

    def _follow_cut_short(self, reset: Observation) -> list[Step]:
        """Where the old track had only just resumed after a gap, the next session starts there."""
        pace = self.pace
        for branch in self._branches:
            resumed = pace.overdue(branch[0].seconds_after(pace.last))
            timely = resumed and branch[-1].stamp < reset.stamp and not self._is_from_second(branch)
            if timely and not (step := self._judge(branch)).broke:
                self._branches = []
                return [self._accept(step, True), *(self._accept(Step(s)) for s in branch[1:])]
        return []

    def _begins_astray(self, branch: Branch) -> bool:
        """Whether the branch is the old track, but for a first message with too early a stamp."""
        first = branch[1].seconds_after(branch[0])
        near = branch[1].metres_from(branch[0]) <= 2 * branch[2].metres_from(branch[1])
        fast = self.pace.stride / self.pace.interval * first > 2 * branch[1].metres_from(branch[0])
        return begins_alone(branch) and near and fast and not self._judge(branch[1:]).broke

    def _accept(self, step: Step, paused: bool = False) -> Step:
        same_clock = step.broke not in (JUMPED_BACK, MISDATED)
        later = [stamp for stamp in self._losses if same_clock and stamp >= step.sample.stamp]
        lost = later != self._losses
        if lost and not step.broke:
            step = Step(step.sample, LOST, step.sample.pose)
        if self._branches:
            self._drop_branches(step.sample)
        if step.broke:
            self._second = SecondPublisher()
            self._warn_of_break(LOST if lost else step.broke)
        swerves = self.pace.recent and self.pace.swerves(step.sample)
        self.pace.append(step.sample, bool(step.broke), paused)
        if swerves and (second := unzip(self.pace)):
            self._second = second
            self._warn(_TWO)
        self._losses, self._count = later, self._count + 1
        return step

    def _drop_branches(self, resumed: Observation) -> None:
        """The track has resumed: say what the branches were."""
        pace, old = self.pace, self._second
        sample, self._branches = max(self._branches, key=len)[0], []
        lag, miss = sample.seconds_after(pace.last), pace.miss(sample)
        timely = not pace.overdue(max(-lag, sample.seconds_after(resumed)))
        near = timely and sample.shares_frames(pace.last)
        near &= pace.reaches(sample.metres_from(pace.last), abs(lag))
        ours = near and miss <= 1e-3 + pace.stride * (lag <= 0)
        if sample.stamp and (not ours or (lag == 0 and pace.swerves(sample))):
            self._second = old.sighted(sample, near, pace, resumed.stamp)
        if self._second is not old and self._second.is_known(pace):
            self._warn(_TWO)
        elif lag <= 0 or not near:  # the rest is noise
            self._warn(STALE if lag <= 0 else _STRAY)

    def _is_from_second(self, branch: Branch) -> bool:
        """Whether the branch is the known second publisher's, or could only replace the track."""
        second = self._second
        return second.is_known(self.pace) and (
            second.resembles(branch[0], self.pace) or bool(self._judge(branch).broke)
        )

    def _warn_of_break(self, reason: str) -> None:
        if reason == MISDATED:
            self._warn(_STRAY)
        else:
            self._warn(f"{reason}: a new session starts, which a loop closure can join to the old")
