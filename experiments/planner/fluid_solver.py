"""The fluid model's linear program: spread flows over their routes so that the fullest node is least full.

Few nodes can be the fullest. The others are found and left out first, which does not change the result and
leaves a small program even for thousands of racks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

_CLOSE = 1e-7
# Costs that agree to one part in this many count as the same. It is odd, so a fingerprint keeps its low bits.
_COST_STEPS = 1_000_003


@dataclass(frozen=True)
class Flows:
    """Streams of requests, and the routes that each may take."""

    demands: Floats
    """Each flow's share of the requests."""
    route_flows: Indices
    """The flow that may take each route."""
    costs: sparse.csr_array
    """The cost of a request, by route and node. All routes of a flow cost the same at the last node."""

    def only(self, routes: NDArray[np.bool_]) -> Flows:
        return Flows(self.demands, self.route_flows[routes], self.costs[routes])

    def loads(self, routes: NDArray[np.bool_] | bool = True) -> Floats:
        """Return each node's load if each of these routes carried the whole of its flow."""
        loads: Floats = (self.demands[self.route_flows] * routes) @ self.costs
        return loads

    def forced(self) -> NDArray[np.bool_]:
        """Return which routes are the only one of their flow."""
        return np.asarray(np.bincount(self.route_flows)[self.route_flows] == 1)


def solve(flows: Flows, capacities: Floats, loss: float) -> tuple[float, Indices]:
    """Return the highest rate, and the nodes that limit it."""
    floor = _floor(flows, capacities, loss)
    flows, crowded = _prune(flows, capacities * floor)
    nodes = np.flatnonzero(crowded)
    flows = _merge(Flows(flows.demands, flows.route_flows, flows.costs[:, nodes]))
    # In units that make the result about 1, for the solver's tolerances are absolute.
    scaled = Flows(flows.demands / floor, flows.route_flows, flows.costs)
    fullness, limiting = _optimise(scaled, capacities[nodes], loss / floor)
    return 1 / (fullness * floor), nodes[limiting]


def _floor(flows: Flows, capacities: Floats, loss: float) -> float:
    """Return a lower bound on how full the fullest node is at a rate of 1, under any routing."""
    dearest = flows.costs.max(axis=0).toarray().ravel()
    by_node = (flows.loads(flows.forced()) - loss * dearest) / capacities
    route_rates = 1 / (flows.costs @ sparse.diags(1 / capacities)).max(axis=1).toarray().ravel()
    by_flow = (flows.demands - loss) / np.bincount(flows.route_flows, route_rates)
    return float(max(by_node.max(), by_flow.max(), (1 - loss) / capacities[-1]))


def _prune(flows: Flows, harmless: Floats) -> tuple[Flows, NDArray[np.bool_]]:
    """Find the nodes that may pass a harmless load. A flow that can avoid them is left that one route."""
    while True:
        crowded = flows.loads() > harmless * (1 - _CLOSE)
        crowded[-1] = False
        clear = np.flatnonzero((flows.costs @ crowded.astype(np.int64) == 0) & ~flows.forced())
        if not len(clear):
            crowded[-1] = True
            return flows, crowded
        chosen = np.full(len(flows.demands), -1)
        chosen[flows.route_flows[clear]] = clear
        choice = chosen[flows.route_flows]
        flows = flows.only((choice < 0) | (choice == np.arange(len(choice))))


def _merge(flows: Flows) -> Flows:
    """Merge the flows that have the same routes, which are compared by 64-bit fingerprints."""
    salts = np.random.default_rng(0).integers(2**64, size=flows.costs.shape[1], dtype=np.uint64)
    of_routes = (flows.costs * _COST_STEPS).astype(np.uint64) @ salts
    of_flows = np.zeros(len(flows.demands), np.uint64)
    np.add.at(of_flows, flows.route_flows, of_routes * (of_routes >> np.uint64(32)))
    _, firsts, merged = np.unique(of_flows, return_index=True, return_inverse=True)
    kept = flows.only(firsts[merged[flows.route_flows]] == flows.route_flows)
    demands = np.bincount(merged, flows.demands).astype(np.float64)
    return Flows(demands, merged[kept.route_flows], kept.costs)


def _optimise(flows: Flows, capacities: Floats, loss: float) -> tuple[float, NDArray[np.bool_]]:
    """Solve the linear program, and return how full the fullest node is and which nodes limit the rate.

    The variables are what each route carries, what each flow sheds, and that fullness.
    """
    forced = flows.forced() & (loss == 0)
    fixed = flows.loads(forced)
    flows = flows.only(~forced)
    present, route_flows = np.unique(flows.route_flows, return_inverse=True)
    routes, count = len(route_flows), len(present)
    # A node that only forced routes cross needs no row.
    rows = np.flatnonzero(flows.costs.sum(axis=0))
    fixed_fullness = fixed / capacities
    if not count:
        return fixed_fullness.max(), fixed_fullness > fixed_fullness.max() * (1 - _CLOSE)
    membership = sparse.csr_array((np.ones(routes), (route_flows, np.arange(routes))))
    limits = [[flows.costs[:, rows].T, None, -capacities[rows, None]], [None, np.ones((1, count)), None]]
    result = optimize.linprog(
        np.append(np.zeros(routes + count), 1),
        A_ub=sparse.bmat(
            [[None if part is None else sparse.coo_array(part) for part in row] for row in limits]
        ),
        b_ub=np.append(-fixed[rows], loss),
        A_eq=sparse.hstack([membership, sparse.identity(count), sparse.coo_array((count, 1))]),
        b_eq=flows.demands[present],
        method="highs",
    )
    if not result.success:
        raise ArithmeticError(f"the fluid model was not solved: {result.message}")
    fullness = max(result.fun, fixed_fullness.max())
    limiting = fixed_fullness > fullness * (1 - _CLOSE)
    if not limiting.any():
        limiting[rows] = result.ineqlin.marginals[:-1] * capacities[rows] < -_CLOSE
    if rows[-1] == len(capacities) - 1 and result.ineqlin.residual[-2] < _CLOSE * capacities[-1]:
        limiting[-1] |= result.fun >= fullness
    return float(fullness), limiting
