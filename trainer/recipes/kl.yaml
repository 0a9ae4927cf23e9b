# tepo with a KL penalty to the initial model. The paper gives no coefficient or estimator: 0.04 and k3 are ours.
format: 1
objective: kl
eps: 0.2
beta: 0.04
