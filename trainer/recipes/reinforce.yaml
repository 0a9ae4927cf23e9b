# The sequence's ratio as a constant weight on the policy gradient, with no clip.
format: 1
objective: reinforce
