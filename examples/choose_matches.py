"""Choose which keyframes two robots send each other to verify their matches, within a bandwidth.

They drove the same road, and know of matches only a similarity score, as in Swarm-SLAM.
Sending a keyframe verifies every match that it is part of.
"""

import numpy as np

import mac_ros

KEYFRAMES, MATCHES, KILOBYTES = 500, 800, 600
SECOND_ROBOT = 1 << 48  # a key's top 16 bits name the robot
rng = np.random.default_rng(0)

# What is certain: each robot's odometry. Matches that were verified earlier belong here too.
steps = np.concatenate([np.arange(KEYFRAMES - 1), SECOND_ROBOT + np.arange(KEYFRAMES - 1)])
fixed = steps, steps + 1, np.ones(len(steps))

# A match pairs keyframes from about the same place. One landmark has the most, and the best.
place = np.append(rng.integers(2, KEYFRAMES - 2, MATCHES - 300), rng.integers(70, 130, 300))
first, second = np.unique([place, SECOND_ROBOT + place + rng.integers(-2, 3, MATCHES)], axis=1)
score = rng.uniform(0.5, 0.7, len(first)) + 0.3 * np.exp(-(((first - 100) / 40) ** 2))
matches = first, second, score

# A group for each keyframe: its matches. So each match is in two groups, and either will do.
keyframes = np.unique([first, second])
groups = [np.flatnonzero((first == key) | (second == key)) for key in keyframes]
kilobytes = rng.uniform(30, 120, len(keyframes))

chosen = mac_ros.select_edges(fixed, matches, KILOBYTES, costs=kilobytes, groups=groups)
naive = mac_ros.select_edges(fixed, matches, KILOBYTES, "naive", costs=kilobytes, groups=groups)
sent = keyframes[chosen.groups]
print("the first robot sends keyframes:", *sent[sent < SECOND_ROBOT])
print("the second robot sends keyframes:", *sent[sent >= SECOND_ROBOT] - SECOND_ROBOT)
print(f"kilobytes: {kilobytes[chosen.groups].sum():.1f} of {KILOBYTES}")
print(f"matches verified: {len(chosen.indices)}")
print(f"lambda2 with these: {chosen.lambda2:.3g}")
print(f"lambda2 with the best scores: {naive.lambda2:.3g}")
