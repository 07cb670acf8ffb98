"""Seeds that a user adds to a first tracing: points that name their object."""

from pathlib import Path

import numpy as np
from scipy import sparse

from neuropil.annotations.tables import read_table
from neuropil.errors import UserError
from neuropil.models.hypergraph.superpixels import SectionPartition
from neuropil.models.hypergraph.tracing import Seeds, Tracer

_AUTHORITY = 100  # a correction's strength, over the score that the given seeds have there


def read_ids(path: Path) -> np.ndarray:
    """Read the column of a table that is headed `id`, exactly, as uint64."""
    table = read_table(path)
    for header in sorted(table.rows + table.commented_rows):
        if "id" in (headings := [cell.lower() for cell in header.cells]):
            break
    else:
        raise UserError(f"{path} has no column of ids. Give it the header z,y,x,id.")
    column, ids = headings.index("id"), []
    for row in (row for row in table.rows if row.line > header.line):
        cell = "".join(row.cells[column : column + 1])
        if not (digits := cell.removesuffix(".0")).isdecimal() or int(digits) >= 2**64:
            raise UserError(
                f"Line {row.line} of {path} has {cell!r} as its id. Give that of an object as a "
                "whole number, or 0 for background."
            )
        ids.append(int(digits))
    return np.array(ids, np.uint64)


def corrected(
    seeds: Seeds, superpixels: SectionPartition, points: np.ndarray, targets: np.ndarray
) -> Seeds:
    """Return the seeds with the superpixel of each of the (point, 3) voxels set to its target."""
    result, nodes = dict(seeds), superpixels.ids[*points.T].tolist()
    for row, (z, node) in enumerate(zip(points[:, 0].tolist(), nodes, strict=True)):
        if targets[first := nodes.index(node)] != targets[row]:
            raise UserError(
                f"Corrections {first + 1} and {row + 1} lie in one superpixel, but differ in their "
                "id. Move or drop one."
            )
        result[z] = np.where(superpixels.ids[z] == node, targets[row], result.get(z, -1))
    return result


def tempered(tracer: Tracer, given: Seeds, with_corrections: Seeds) -> sparse.csr_array:
    """Build the (node, target) seed matrix, with each correction as strong as its place needs.

    Scores fade with the distance from the `given` seeds. Far from them, a correction of full
    strength would also take over the objects around it.
    """
    before = tracer.node_seeds(given)
    reach = tracer.reach(before)
    is_full = (reach <= 0) | (before.sum(axis=1) > 0)
    strengths = np.where(is_full, 1, np.minimum(_AUTHORITY * reach, 1))
    return sparse.csr_array(sparse.diags_array(strengths) @ tracer.node_seeds(with_corrections))
