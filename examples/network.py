"""Two flows with deadlines cross a 3 x 3 grid. Which node would gain most from more power?"""

from __future__ import annotations

import networkx as nx

import cmdp_lp as cl
from formulations.multi_hop import MultiHop

CENTRE = (1, 1)


def main() -> None:
    grid = nx.grid_2d_graph(3, 3).to_directed()
    nx.set_node_attributes(grid, 0.6, "power")
    for sender, receiver, link in grid.edges(data=True):
        is_central = CENTRE in (sender, receiver)
        link.update(levels=[1, 2], success=[0.8, 0.95] if is_central else [0.5, 0.75])
    flows = [
        {"source": (0, 0), "destination": (2, 2), "deadline": 6, "arrival_rate": 0.4, "weight": 2},
        {"source": (0, 2), "destination": (2, 0), "deadline": 5, "arrival_rate": 0.3},
    ]
    model = MultiHop(links=grid, flows=flows)
    solution = cl.solve(model)
    simulated = cl.simulate(solution, slots=50_000).figures
    for flow in model.details(solution)["flows"]:
        estimate = simulated[f"flow {flow['flow']} throughput"]
        print(
            f"Flow {flow['flow']}: {flow['throughput']:.4f} of {flow['arrival_rate']} packets a "
            f"slot are on time (simulated: {estimate.mean:.4f} ± {estimate.half_width:.4f})."
        )
    prices = dict(model.network(solution).nodes(data="price"))
    dearest = max(prices, key=prices.get)
    print(f"Power is worth most at node {dearest}: {prices[dearest]:.3f} per unit.")


if __name__ == "__main__":
    main()
