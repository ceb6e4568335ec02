"""Where the branches of a tape switch."""

from .graph import Graph, Node, Value, apply
from .tape import Tape

_SWITCHING = ("less", "less_equal", "minimum", "maximum")


def switching_functions(tape: Tape, moving: int) -> Tape | None:
    """An output for each branch that the first `moving` inputs decide, whose sign changes where that switches.

    None if it has no such branch.
    """
    graph = Graph(tape.inputs)
    moves = {node.number for node in graph.inputs[:moving]}
    found: dict[int, Value] = {}

    def recorded(operation: str, *arguments: Value) -> Value:
        result = apply(operation, *arguments)
        if isinstance(result, Node) and any(isinstance(one, Node) and one.number in moves for one in arguments):
            moves.add(result.number)
            if operation in _SWITCHING:
                found[result.number] = apply("subtract", *arguments)
        return result

    tape.run(graph.inputs, recorded)
    return graph.tape(list(found.values())) if found else None
