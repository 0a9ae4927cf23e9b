"""`torch.compile` keeps compiling a packed model."""

import pytest
import torch
import torch.nn.functional as F
from support.batches import relative_error
from support.models import tiny_model
from support.rollouts import ROWS, TREE, gradient, loss_of, prepared, rollout

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot")


@pytest.fixture(autouse=True)
def _no_graphs_of_other_tests():
    torch.compiler.reset()


class CountingBackend:
    """Counts the graphs that it is given, and the linear layers that then run inside them."""

    def __init__(self):
        self.graphs = 0
        self.linears_run = 0

    def __call__(self, graph, example_inputs):
        self.graphs += 1
        linears = sum(node.target is F.linear for node in graph.graph.nodes)

        def run(*inputs):
            self.linears_run += linears
            return graph(*inputs)

        return run


@pytest.mark.parametrize("kind", ["qwen2", "gemma3_text", "gemma2", "lfm2", "qwen3_5_text"])
def test_every_linear_layer_stays_compiled_while_the_batches_change_shape(kind):
    model = tiny_model(kind)
    linears = sum(isinstance(module, torch.nn.Linear) for module in model.model.modules())
    backend = CountingBackend()
    compiled = torch.compile(model, backend=backend)

    graphs_so_far = []
    for rows in (TREE, TREE[:5], ROWS, TREE[1:], ROWS[:5], TREE[:4], ROWS + TREE, TREE[1:6]):
        backend.linears_run = 0
        found = gradient(model, loss_of(compiled, rollout(rows)))
        assert backend.linears_run == linears
        assert relative_error(found, gradient(model, loss_of(model, rollout(rows)))) < 5e-5
        graphs_so_far.append(backend.graphs)
    assert graphs_so_far[2] == graphs_so_far[-1]
    assert prepared(compiled).mode.shares_prefixes


@pytest.mark.parametrize("part", ["a layer", "the model"])
def test_a_whole_graph_gets_the_fallback(part):
    model = tiny_model(num_hidden_layers=1)
    expected = gradient(model, loss_of(model, pack=False))
    if part == "a layer":
        model.model.layers[0].compile(fullgraph=True, backend="eager")
        compiled = model
    else:
        compiled = torch.compile(model, fullgraph=True, backend="eager")
    with pytest.warns(UserWarning, match="fullgraph"):
        for _ in range(2):
            assert relative_error(gradient(model, loss_of(compiled)), expected) < 5e-5
