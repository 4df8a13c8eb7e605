"""The ground that each cell stands for, where walls run through cells.

The part of a cell that a wall hides from its anchor goes to the nearest cell on that side. So walls
stay where they were drawn, and no ground is lost or changes sides.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse, spatial

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.jit import compiled
from bayes_issa.space_use.master_equation.sight import touched_by
from bayes_issa.space_use.scene.barriers import NUDGE, Barriers, Wall
from bayes_issa.space_use.scene.frame import Frame

# Places within a cell. They are evenly spread, as is every `SETS`th of them.
SETS = 11
PLACES = (np.outer(np.arange(SETS**2), [1, 36]) + 0.5) / SETS**2 % 1
# In cells: how far ground may be handed, and the widest gap that is narrow.
HANDED, _NARROW = 2, 1.5
# Hidden ground gets a cell of its own if it has this many places in one.
_LEAST_PLACES = 4
# Ground may be joined across a wall that steps cross with this weight, if nothing else serves.
MILD = 0.25
_BATCH = 2**12


class CutCells:
    """The solver's cells among walls. Cells are flat indices, and positions are in points.

    Attributes
    ----------
    anchors
        As `Barriers.anchors`, but moved into lanes and pockets that would have none.
    lids
        Segments across narrow gaps, the drawn and the narrowest first. No ground is handed through
        those, which would widen them.
    is_cut, is_changed
        The cells that a wall runs through, and those with the cells that ground is handed to.
    lost
        The share of the open ground that no cell stands for.
    """

    def __init__(self, barriers: Barriers, frame: Frame, sites: Ints, split: int) -> None:
        self.barriers, self.size, self._sites = barriers, np.divide(frame.block, split), sites
        self.anchors = barriers.anchors(frame, sites >= 0, split)
        self.shape = self.anchors.shape[:2]
        self.lids = _lids(barriers, _NARROW * self.size.max())
        walls = (*barriers.walls, *[Wall(self.lids)] * bool(len(self.lids)))
        self._shut = replace(barriers, walls=walls)
        self.is_cut = touched_by(walls, self.size, self.shape)[1:-1, 1:-1].copy()
        beside = np.flatnonzero(ndimage.binary_dilation(self.is_cut))
        for diagonal in np.array([[[0, 0], [1, 1]], [[0, 1], [1, 0]]]):
            ends = (self.positions(beside, corner) for corner in diagonal)
            self.is_cut.flat[beside] |= self._shut.between(*ends)
        cut = np.flatnonzero(self.is_cut)
        self._rows = np.full(self.is_cut.size, -1)
        self._rows[cut] = np.arange(len(cut))
        self._owners = self._settled(cut)
        self._count(cut)

    def positions(self, cells: Ints, places: Floats) -> Floats:
        """Those of places in cells, which broadcast. They are kept on the map."""
        corners = np.stack(np.divmod(cells, self.shape[1]), axis=-1)
        return np.minimum((corners + places) * self.size, np.add(self._sites.shape, -1e-5)) + NUDGE

    def rays(self, pairs: Ints, counts: Ints, number: int) -> tuple[Ints, Floats, Ints]:
        """Cast `counts` rays between like places in the cells ``pairs[(start, end), pair]``.

        Gives each ray's pair, its ends, and the cells ``[(start, end), ray]`` that stand for those,
        or -1. Each `number` takes other places.
        """
        frame = np.array([self.size, np.add(self._sites.shape, -1e-5), NUDGE])
        return _rays(pairs, counts, number, self.shape[1], frame, self._rows, self._owners)

    def owners_at(self, positions: Floats) -> Ints:
        """The cell that stands for each position, or -1."""
        found = self._seen(positions, self._shut)
        strong = tuple(w for w in self.barriers.walls if w.weight < MILD and not w.variable)
        left = np.flatnonzero(found < 0)
        found[left] = self._seen(positions[left], replace(self.barriers, walls=strong))
        return found

    def sites_at(self, positions: Floats) -> Ints:
        """-1 where no step ends."""
        return np.where(self.barriers.is_free(positions), self._sites[*positions.astype(int).T], -1)

    def means(self, plain: Floats, values: Floats) -> Floats:
        """Turn the cells' `plain` means of the `values` at `points` into their ground's."""
        sums = (self._shares @ values).reshape(self.shape) + plain * ~self.is_cut
        return sums / self._areas

    def handed_back(self, sums: Floats) -> Floats:
        """Spread each cell's sum over the cells in which its ground lies."""
        return sums * ~self.is_changed + (self._back @ sums.ravel()).reshape(self.shape)

    def _seen(self, positions: Floats, walls: Barriers) -> Ints:
        """The own cell or else the nearest whose anchor a position sees, or -1."""
        places, found = positions / self.size, np.full(len(positions), -1)
        own, within = np.divmod(places, 1)
        shifts = np.indices((2 * HANDED + 1,) * 2).reshape(2, -1).T - HANDED
        # The order of the neighbours is that from the middle of each sixteenth of a cell.
        middles = (np.indices((4, 4)).transpose(1, 2, 0) + 0.5) / 4 - 0.5
        orders = np.argsort(np.linalg.norm(middles[:, :, None] - shifts, axis=-1), kind="stable")
        left = np.arange(len(positions))
        for nearest in orders.transpose(2, 0, 1):
            cells = own[left].astype(int) + shifts[nearest[*(4 * within[left]).astype(int).T]]
            cells = np.clip(cells, 0, np.add(self.shape, -1))
            anchors = self.anchors[*cells.T]
            good = ~np.isnan(anchors[:, 0])
            good[good] = ~walls.between(positions[left[good]], anchors[good])
            found[left[good]], left = cells[good] @ np.array([self.shape[1], 1]), left[~good]
        return found

    def _settled(self, cut: Ints) -> Ints:
        """Move anchors to hidden ground, on the black squares of a chessboard and then the white.

        Gives the owners ``[cut cell, place]``.
        """
        for colour in 0, 1:
            for cells in _batches(cut[np.add(*np.divmod(cut, self.shape[1])) % 2 == colour]):
                at = self.positions(cells[:, None], PLACES).reshape(-1, 2)
                hidden = self.sites_at(at) >= 0
                hidden[hidden] = self._seen(at[hidden], self._shut) < 0
                hidden = hidden.reshape(len(cells), -1)
                chosen = (hidden.sum(axis=1) >= _LEAST_PLACES) & self._can_move(cells)
                cells, hidden = cells[chosen], hidden[chosen]
                middles = hidden @ PLACES / hidden.sum(axis=1, keepdims=True)
                best = (spatial.distance.cdist(middles, PLACES) + 2 * ~hidden).argmin(axis=1)
                self.anchors.reshape(-1, 2)[cells] = self.positions(cells, PLACES[best])
        owners = np.full((len(cut), len(PLACES)), -1, np.int32)
        for cells in _batches(cut):
            at = self.positions(cells[:, None], PLACES).reshape(-1, 2)
            owners[self._rows[cells]] = self.owners_at(at).reshape(len(cells), -1)
        return owners

    def _can_move(self, cells: Ints) -> Bools:
        """Whether a cell has no anchor, or one whose ground a neighbour can take over."""
        own = np.column_stack(np.divmod(cells, self.shape[1]))
        padded = np.pad(self.anchors, [(1, 1), (1, 1), (0, 0)], constant_values=np.nan)
        free = np.isnan((anchors := self.anchors[*own.T])[:, 0])
        for shift in (0, 1), (1, 0), (1, 2), (2, 1):
            others = padded[*(own + shift).T]
            tried = ~free & ~np.isnan(others[:, 0])
            free[tried] = ~self._shut.between(anchors[tried], others[tried])
        return free

    def _count(self, cut: Ints) -> None:
        """Tally the places of the cut cells, by owner and by point."""
        size, each = self.is_cut.size, 1 / len(PLACES)
        shares = sparse.csr_array((size, self._sites.size))
        back, self._areas, lost = sparse.csr_array((size, size)), 1.0 * ~self.is_cut, 0.0
        for cells in _batches(cut):
            at = self.positions(cells[:, None], PLACES).reshape(-1, 2)
            owners, is_open = self._owners[self._rows[cells]].ravel(), self.sites_at(at) >= 0
            lost += each * (is_open & (owners < 0)).sum()
            self._areas += each * np.bincount(owners[owners >= 0], None, size).reshape(self.shape)
            kept = is_open & (owners >= 0)
            points = np.ravel_multi_index(tuple(at[kept].astype(int).T), self._sites.shape)
            parts, homes = np.full(kept.sum(), each), cells.repeat(len(PLACES))[kept]
            shares += sparse.csr_array((parts, (owners[kept], points)), shares.shape)
            back += sparse.csr_array((parts, (homes, owners[kept])), back.shape)
        self.points = np.unique(shares.indices)
        self._shares, self.is_changed = shares[:, self.points], self.is_cut | (self._areas != 1)
        self._areas[self._areas == 0] = 1
        middles = self.positions(np.arange(size), np.full(2, 0.5)).astype(int)
        is_whole = (self._sites[*middles.T] >= 0) & ~self.is_cut.ravel()
        back += sparse.diags_array(1.0 * (is_whole & self.is_changed.ravel()))
        totals = back.sum(axis=0)
        self._back = back * (1 / np.where(totals, totals, 1)) + sparse.diags_array(
            1.0 * (self.is_changed.ravel() & (totals == 0))
        )
        self.lost = lost / max(lost + shares.sum() + is_whole.sum(), 1)


@compiled
def _rays(
    pairs: Ints, counts: Ints, number: int, width: int, frame: Floats, rows: Ints, owners: Ints
) -> tuple[Ints, Floats, Ints]:
    total, ray = counts.sum(), 0
    whose, rays = np.empty(total, np.int64), np.empty((total, 4))
    found = np.empty((2, total), np.int64)
    for pair, count in enumerate(counts):
        # Each pair and number starts at another place, so that their errors cancel.
        turn = 46 * number + 75 * (pairs[0, pair] // width) + 34 * (pairs[0, pair] % width)
        for k in range(count):
            place, whose[ray] = (turn + k * (len(PLACES) // count)) % len(PLACES), pair
            for side in range(2):
                cell = pairs[side, pair]
                found[side, ray] = cell if rows[cell] < 0 else owners[rows[cell], place]
                for axis, corner in enumerate(divmod(cell, width)):
                    at = (corner + PLACES[place, axis]) * frame[0, axis]
                    rays[ray, 2 * side + axis] = min(at, frame[1, axis]) + frame[2, axis]
            ray += 1
    return whose, rays, found


def _batches(cells: Ints) -> list[Ints]:
    return [cells[first : first + _BATCH] for first in range(0, len(cells), _BATCH)]


def _lids(barriers: Barriers, widest: float) -> Floats:
    """Join each end or corner of a wall to the nearest wall ahead of it, if that is so near."""
    import shapely

    ends = np.vstack([wall.segments for wall in barriers.walls]).reshape(-1, 2, 2)
    ends = ends[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) > 1e-6]
    runs = ends - ends[:, ::-1]
    runs = (runs / np.linalg.norm(runs, axis=2, keepdims=True)).reshape(-1, 2)
    vertices, index = np.unique(ends.reshape(-1, 2).round(7), axis=0, return_inverse=True)
    ahead = np.column_stack([np.bincount(index, run) for run in runs.T])
    # That is an end, or a turn of over 45 degrees.
    sharp = (np.hypot(*ahead.T) > 0.76) & (np.bincount(index) <= 2)
    tips, ahead = shapely.points(vertices[sharp]), ahead[sharp]
    lines = shapely.linestrings(ends)
    tip, line = shapely.STRtree(lines).query(tips, "dwithin", widest)
    lids = shapely.get_coordinates(shapely.shortest_line(tips[tip], lines[line])).reshape(-1, 4)
    runs = lids[:, 2:] - lids[:, :2]
    widths = np.hypot(*runs.T)
    good = (runs * ahead[tip]).sum(axis=1) > 0.3 * widths * np.hypot(*ahead[tip].T) + 1e-6
    good &= barriers.is_free(lids[:, :2] + runs / 2)
    order = np.flatnonzero(good)[np.argsort(widths[good], kind="stable")]
    lids = lids[order[np.sort(np.unique(tip[order], return_index=True)[1])]]
    # A gap that was drawn has two ends that face each other, unlike a road that stops short.
    middles = (lids[:, :2] + lids[:, 2:]).round(5)
    _, first, counts = np.unique(middles, axis=0, return_index=True, return_counts=True)
    return lids[first[np.lexsort((first, counts == 1))]]
