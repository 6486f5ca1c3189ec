"""Where released modules and names live now."""

MOVED = {
    "closure.evaluation.pressure_errors": "closure.pressure.errors",
    "closure.evaluation.pressure_figures": "closure.pressure.figures",
    "closure.models.pressure": "closure.pressure",
    "closure.numerics.fusion": "closure.fusion",
    "closure.evaluation.closed_system": "closure.transport.closed_system",
    "closure.evaluation.gas_rollout": "closure.transport.gas_rollout",
    "closure.generation.provenance": "closure.outputs.provenance",
    "closure.observations.bases": "closure.observations.denoising.bases",
    "closure.observations.denoised": "closure.observations.denoising.denoised",
    "closure.observations.divergence": "closure.pressure.data",
    "closure.observations.divergence.TENSOR": "closure.equations.euler.TENSOR",
    "closure.observations.divergence.mesh": "closure.numerics.points.mesh",
    "closure.observations.gaps": "closure.observations.denoising.gaps",
    "closure.observations.noise": "closure.observations.denoising.noise",
    "closure.observations.record_ends": "closure.observations.denoising.record_ends",
    "closure.observations.smoothing": "closure.observations.denoising.smoothing",
    "closure.observations.spreading": "closure.observations.denoising.spreading",
    "closure.problems.pressure_fields": "closure.pressure.examples",
    "closure.problems.pressure_fields.partial_derivative": (
        "closure.numerics.points.partial_derivative"
    ),
    "closure.training.pressure": "closure.pressure",
    "closure.training.run_folder.CHECKPOINTS": "closure.training.base.CHECKPOINTS",
    "closure.training.run_folder.FIGURE": "closure.training.base.FIGURE",
    "closure.training.stage.TERMINATED": "closure.training.trainer.TERMINATED",
    "closure.training.stage.contained": "closure.training.trainer.contained",
    "closure.training.stage.train": "closure.training.trainer.train",
}


def current_name(name: str) -> str:
    """Today's dotted name of what was released as `name`; any other text is returned as it is."""
    head = name
    while head and head not in MOVED:
        head = head.rpartition(".")[0]
    return MOVED[head] + name.removeprefix(head) if head else name
