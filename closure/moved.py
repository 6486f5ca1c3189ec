"""Where released modules and names live now."""

MOVED = {
    "closure.numerics.fusion": "closure.fusion",
    "closure.evaluation.closed_system": "closure.transport.closed_system",
    "closure.evaluation.gas_rollout": "closure.transport.gas_rollout",
    "closure.generation.provenance": "closure.outputs.provenance",
    "closure.observations.bases": "closure.observations.denoising.bases",
    "closure.observations.denoised": "closure.observations.denoising.denoised",
    "closure.observations.gaps": "closure.observations.denoising.gaps",
    "closure.observations.noise": "closure.observations.denoising.noise",
    "closure.observations.record_ends": "closure.observations.denoising.record_ends",
    "closure.observations.smoothing": "closure.observations.denoising.smoothing",
    "closure.observations.spreading": "closure.observations.denoising.spreading",
}


def current_name(name: str) -> str:
    """Today's dotted name of what was released as `name`; any other text is returned as it is."""
    head = name
    while head and head not in MOVED:
        head = head.rpartition(".")[0]
    return MOVED[head] + name.removeprefix(head) if head else name
