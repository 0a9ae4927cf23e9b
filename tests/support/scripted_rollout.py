"""verl's rollout `scripted`, which answers from a script. Every process of the run imports this."""

import collections

import ray
from verl.workers.rollout import base, replica

from .verl_script import RESPONSES


class Server:
    def __init__(self):
        self.served = collections.Counter()

    def generate(self, prompt_ids, **_):
        self.served[prompt := tuple(prompt_ids)] += 1
        ids = RESPONSES[(self.served[prompt] - 1) % len(RESPONSES)]
        steps = {"min_global_steps": 0, "max_global_steps": 0}
        return replica.TokenOutput(token_ids=ids, log_probs=[-1.0] * len(ids), extra_fields=steps)


async def nothing(*_, **__):
    pass


class Replica(replica.RolloutReplica):
    sleep = wake_up = nothing

    async def launch_servers(self):
        self._server_handle, self._server_address = ray.remote(num_cpus=0)(Server).remote(), "scripted"


class Adapter(base.BaseRollout):
    resume = release = update_weights = nothing


replica.RolloutReplicaRegistry.register("scripted", lambda: Replica)
base._ROLLOUT_REGISTRY["scripted", "async"] = f"{__name__}.Adapter"
