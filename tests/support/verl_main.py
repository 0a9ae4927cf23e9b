"""`python -m verl.trainer.main_ppo`, on a Ray that reaches nothing beyond loopback."""

import os
import runpy
from unittest import mock

os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this makes 127.0.0.1 the node's address
os.environ["RAY_USAGE_STATS_ENABLED"] = "0"

# The API server asks cloud metadata addresses where it is, even with the dashboard and the usage statistics off.
with mock.patch("ray._private.node.Node.start_api_server"):
    runpy.run_module("verl.trainer.main_ppo", run_name="__main__", alter_sys=True)
