import random

import networkx

from atomicity_analyzer.graphs import components


def test_components_are_those_of_networkx_with_successors_first():
    chance = random.Random(5)
    for _ in range(300):
        size = chance.randint(1, 12)
        successors = {node: chance.choices(range(size), k=chance.randint(0, 3)) for node in range(size)}
        found = list(components(successors))
        order = {node: position for position, component in enumerate(found) for node in component}

        expected = networkx.strongly_connected_components(networkx.DiGraph(successors))
        assert sorted(map(sorted, found)) == sorted(map(sorted, expected))
        assert all(order[after] <= order[node] for node in successors for after in successors[node])


def test_a_long_chain_needs_no_deep_stack():
    assert len(list(components({node: [node + 1][: node < 5000] for node in range(5001)}))) == 5001
