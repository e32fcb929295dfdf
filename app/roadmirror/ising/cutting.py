"""The paper's sufficient condition for mirror BP to converge (section 4.2)."""

from collections.abc import Collection, Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def passes_cutting_test(scopes: Iterable[Iterable[int]], observed: Collection[int]) -> bool:
    """Whether mirror BP is sure to reach one fixed point, whatever the tables and the start.

    ``scopes`` lists the variables of each factor; for a pairwise model, its edges. Each observed
    variable is cloned once for each of its factors. The test passes if what is left is a forest
    with at most two clones in each tree. Failing it proves nothing: most such graphs converge.
    """
    links = [(factor, variable) for factor, scope in enumerate(scopes) for variable in scope]
    if not links:
        return True
    factor, variable = np.array(links).T
    cloned = np.isin(variable, list(observed))
    node = np.where(cloned, variable.max() + np.cumsum(cloned), variable) + factor.max() + 1
    size = int(node.max()) + 1
    cut = coo_array((np.ones(len(links)), (factor, node)), shape=(size, size))
    trees, tree = connected_components(cut, directed=False)
    is_forest = len(links) == size - trees
    return bool(is_forest and np.bincount(tree[node[cloned]]).max(initial=0) <= 2)
