# tepo with an entropy bonus. The paper gives no coefficient: this one is ours.
format: 1
objective: max_entropy
eps: 0.2
beta: 1.0e-3
