# grpo with entropy added to the advantage. alpha is as the TEPO paper prints it; the method's own paper uses 0.4.
format: 1
objective: entropy_advantage
eps: 0.2
alpha: 4.0e-4
kappa: 2.0
