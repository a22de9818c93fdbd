"""The checkpoint of a packet: its march at the end of a window."""

import numpy as np

from ...task import Checkpoint
from .box import Box
from .march import Frame, PacketMarch

_NUMBERS = "time", "linear_error", "squared_error", "scale", "largest"


class PacketCheckpoint:
    """A run has a march for each direction and each tolerance that it tries. Those before the saved one run again."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self.checkpoint, self.waiting = checkpoint, checkpoint.restore() if checkpoint else None

    def resume(self, march: PacketMarch) -> None:
        if not self.waiting or self.waiting.state["march"] != [march.task.tol, march.direction]:
            return
        (state, records), self.waiting = self.waiting, None
        *march.frames, (march.box, march.state, _) = (
            Frame(Box(low, steps, vectors[0].shape, march.box.is_real), vectors, error)
            for (low, steps, *vectors), error in zip(records, state["errors"])
        )
        for name in _NUMBERS:
            setattr(march, name, state[name])
        march.edges.spent, march.linear.spent, march.quadratic.spent = state["spent"]
        march.speeds = np.array(state["speeds"])

    def save_if_due(self, march: PacketMarch) -> None:
        if self.waiting or not (self.checkpoint and self.checkpoint.due()):
            return
        frames = [*march.frames, Frame(march.box, march.state, march.error)]
        state = {name: float(getattr(march, name)) for name in _NUMBERS} | {
            "march": [march.task.tol, march.direction],
            "errors": [float(frame.error) for frame in frames],
            "spent": [float(budget.spent) for budget in (march.edges, march.linear, march.quadratic)],
            "speeds": march.speeds.tolist(),
        }
        self.checkpoint.save(state, ([frame.box.low, frame.box.steps, *frame.state] for frame in frames))
