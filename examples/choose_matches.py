"""Choose which place matches are worth verifying, from their scores alone, as Swarm-SLAM does.

Two robots drive the same road. Verifying a match costs bandwidth, and we can afford 20.
"""

import numpy as np

import mac_ros

KEYFRAMES, MATCHES, BUDGET = 500, 400, 20
SECOND_ROBOT = 1 << 48  # a key's top 16 bits name the robot
rng = np.random.default_rng(0)

# What is certain: each robot's odometry. Matches that were verified earlier belong here too.
steps = np.concatenate([np.arange(KEYFRAMES - 1), SECOND_ROBOT + np.arange(KEYFRAMES - 1)])
fixed = steps, steps + 1, np.ones(len(steps))

# A match has no pose yet, only a similarity. These are highest around one landmark.
place = np.sort(rng.choice(KEYFRAMES, MATCHES, replace=False))
score = rng.uniform(0.5, 0.7, MATCHES) + 0.3 * np.exp(-(((place - 100) / 40) ** 2))
matches = place, SECOND_ROBOT + place, score

chosen = mac_ros.select_edges(fixed, matches, BUDGET)
best_scores = mac_ros.select_edges(fixed, matches, BUDGET, method="naive")
print("verify the matches at keyframes:", *place[chosen.indices])
print(f"lambda2 with these: {chosen.lambda2:.3g}")
print(f"lambda2 with the best scores: {best_scores.lambda2:.3g}")
