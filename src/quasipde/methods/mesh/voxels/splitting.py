"""The system of a mesh with split nodes: the grid's kernels on the firm elements, and a list of the loose ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....runtime.arrays import Array, frozen
from ....solvers.cg import InnerProduct
from ....solvers.vectors import dot
from ..grid.cell import Cell
from ..grid.contacts import SIDES, Contacts, shifted
from ..grid.multigrid import Factorised, Precondition, by_component, edges_of, is_factorised, side_by_side
from ..grid.network import Network
from ..grid.slabs import Slab
from .iteration import System
from .loads import Load
from .loose import LooseElements

# Each of an element's edges has this share of its conductance along that axis.
_SHARE_OF_AN_EDGE = 0.25


def firm_part(cell: Cell) -> Cell:
    """The same mesh, with voids in place of the loose elements."""
    if not cell.contacts:
        return cell
    labels = cell.labels.copy()
    labels.flat[cell.contacts.loose] = 0
    return replace(cell, voxels=frozen(np.ascontiguousarray(labels[tuple(map(slice, cell.sizes))])), subdivide=1)


@dataclass(frozen=True)
class SplitSlab(Slab):
    """A slab with copies of nodes. Each belongs to its original's rank. They are few, so all of them are ghosts."""

    contacts: Contacts

    def _by_planes(self, values: Array) -> Array:
        return super()._by_planes(values.reshape(-1)[: self.contacts.copies.start])

    def _copies_by_rank(self, values: Array) -> list[Array]:
        ends = [self.contacts.in_planes(self.contacts.originals, 0, cut).stop for cut in self.cuts[1:-1]]
        return np.split(values.reshape(-1)[self.contacts.copies], ends)

    def own_parts(self, values: Array) -> list[Array]:
        parts = super().own_parts(values)
        return [*parts, self._copies_by_rank(values)[self.team.rank]] if self.is_shared else parts

    def fetch_copies(self, values: Array) -> None:
        if self.is_shared:
            self.team.fill_in(self._copies_by_rank(values))

    def fetch_ghosts(self, values: Array) -> None:
        super().fetch_ghosts(values)
        self.fetch_copies(values)

    def join(self, values: Array) -> None:
        super().join(values)
        self.fetch_copies(values)


def split_system(firm: System, loose: LooseElements, load: Load) -> System:
    """`firm` is that of the firm elements under the load's slopes, with the preconditioner of the whole."""
    cell, contacts = loose.cell, loose.cell.contacts
    planes = cell.shape[0]
    grid_slab = firm.slab or Slab.whole(planes)
    slab = SplitSlab(grid_slab.team, grid_slab.cuts, contacts)
    own = contacts.in_planes(contacts.loose, slab.planes.start, slab.planes.stop)
    layer_below = (slab.planes.start - 1) % planes

    def add_forces(x: Array, slopes: Array, out: Array) -> float:
        if slab.is_shared:
            slab.fetch_copies(x)
            loose.add_forces(contacts.in_planes(contacts.loose, layer_below, layer_below + 1), x, slopes, out)
        return float(slab.team.sum(loose.add_forces(own, x, slopes, out)))

    def apply(x: Array, out: Array) -> InnerProduct:
        # The elements' kernel passes over the extra planes, and needs its components in one piece.
        product = firm.apply(x[:, :planes], out[:, :planes]) if cell.is_network else firm.apply(x, out)
        assert product is not None
        out[:, planes:] = 0
        return InnerProduct(product + add_forces(x, np.zeros_like(load.slopes), out))

    def residual(x: Array) -> tuple[Array, float]:
        on_grid, energy = firm.residual(np.ascontiguousarray(x[:, :planes]))
        r = np.zeros(x.shape, x.dtype)
        energy += add_forces(x, load.slopes, r)
        for part in slab.own_parts(r):
            part *= -1
        r[:, slab.planes] += on_grid[:, slab.planes]
        if load.source is not None:
            for own_r, own_source, own_x in zip(*map(slab.own_parts, (r, load.source, x))):
                own_r += own_source
                energy -= 2 * dot(own_source, own_x, slab.team)
        return r, energy

    return System(apply, residual, firm.preconditioner, cell.plain_energy(load.slopes), slab)


class _Jumps:
    """Jacobi's step for one component at this rank's split nodes, less the part that is common to a node's groups."""

    def __init__(self, loose: LooseElements, component: int, network: Network) -> None:
        cell, contacts, planes = loose.cell, loose.cell.contacts, network.slab.planes
        own = contacts.in_planes(contacts.originals, planes.start, planes.stop)
        self.nodes, of_copies = np.unique(contacts.originals[own], return_inverse=True)
        # The nodes come first, and then their copies.
        self.members = np.append(self.nodes, contacts.copies.start + np.arange(own.start, own.stop))
        self.node_of = np.append(np.arange(len(self.nodes)), of_copies)
        table = _SHARE_OF_AN_EDGE * cell.conductances(component) @ cell.varies
        self.diagonal = np.zeros(len(self.members))
        for corner, side in enumerate(SIDES if len(self.nodes) else ()):
            elements = shifted(self.nodes, -side, cell.shape)
            rows = np.searchsorted(contacts.loose, elements).clip(max=len(contacts.loose) - 1)
            members = np.where(contacts.loose[rows] == elements, contacts.corners[rows, corner], self.nodes)
            self.diagonal[np.searchsorted(self.members, members)] += table[cell.labels.flat[elements]]
        self.common_diagonal = np.bincount(self.node_of, self.diagonal)
        self.is_free = ~network.is_pinned(self.nodes)[self.node_of]

    def gather(self, r: Array) -> Array:
        """Move the copies' residuals to their nodes, and return what all had before."""
        before = r[self.members]
        r[self.nodes] = np.bincount(self.node_of, before)
        return before

    def scatter(self, before: Array, r: Array, out: Array) -> float:
        """Undo that, and give each member its node's step plus its own. Returns what that adds to r . out."""
        steps = self.is_free * (before / self.diagonal - (r[self.nodes] / self.common_diagonal)[self.node_of])
        r[self.members] = before
        out[self.members] = out[self.nodes][self.node_of] + steps
        return float(self.diagonal @ steps**2)


def _factorised(loose: LooseElements, component: int, network: Network) -> Precondition:
    """Of the lumped network with its nodes split."""
    cell, contacts = loose.cell, loose.cell.contacts
    conductances = cell.conductances(component)
    edges = [edges_of(Network.of_corners(firm_part(cell).labels, conductances, float))]
    for axis in np.flatnonzero(cell.varies):
        for low in np.flatnonzero(SIDES[:, axis] == 0):
            starts, ends = loose.corners[:, low], loose.corners[:, low + (1 << axis)]
            edges.append((_SHARE_OF_AN_EDGE * conductances[loose.labels, axis], starts, ends))
    weights, starts, ends = map(np.concatenate, zip(*edges))
    is_pinned = network.is_pinned(np.append(np.arange(network.size), contacts.originals))
    return Factorised((weights, starts, ends), is_pinned, SplitSlab(network.slab.team, network.slab.cuts, contacts))


def split_preconditioner(
    loose: LooseElements, networks: Sequence[Network], exact: bool = False, boost: float = 0.0
) -> Precondition:
    """`networks` have their nodes whole. Multigrid on them is enough, since its coarse grids would merge the copies."""
    if exact or is_factorised(networks[0]):
        return side_by_side([_factorised(loose, *each) for each in enumerate(networks)])
    on_grid, planes, team = by_component(networks, boost=boost), networks[0].shape[0], networks[0].slab.team
    jumps = [_Jumps(loose, *each) for each in enumerate(networks)]

    def precondition(r: Array, out: Array) -> InnerProduct:
        flat_r, flat_out = r.reshape(len(r), -1), out.reshape(len(r), -1)
        before = [own.gather(values) for own, values in zip(jumps, flat_r)]
        product = on_grid(r[:, :planes], out[:, :planes])
        assert product is not None
        out[:, planes:] = 0
        return InnerProduct(product + team.sum(sum(map(_Jumps.scatter, jumps, before, flat_r, flat_out))))

    return precondition
