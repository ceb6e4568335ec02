"""Machine code for arithmetic on several points at a time, written for one model and compiled by Numba's LLVM.

A formula whose terms are known keeps its values in registers, where a general kernel has to pass them through
memory. Compiling takes some hundredths of a second, against seconds through Numba itself.
"""

import ctypes
import functools
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

from llvmlite import binding

from ..runtime.processor import FEATURES, PROCESSOR
from .tape import Tape, libm_name

WIDTH = 8  # doubles in one vector register
_VECTOR = f"<{WIDTH} x double>"

_ARITHMETIC = {"add": "fadd contract", "subtract": "fsub contract", "multiply": "fmul contract", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = ("absolute", "sqrt", "floor", "rint")

Integer: TypeAlias = str | int  # a register, or a constant


class Vector:
    """`WIDTH` floats. Arithmetic on them writes instructions into their program."""

    def __init__(self, program: "Program", name: str) -> None:
        self._program = program
        self.name = name

    def combined(self, operation: str, other: "Vector | float") -> "Vector":
        return self._program.vector(f"{operation} {_VECTOR} {self.name}, {_operand(other)}")

    def __add__(self, other: "Vector | float") -> "Vector":
        return self.combined("fadd contract", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self.combined("fsub contract", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self.combined("fmul contract", other)

    def __lt__(self, other: "Vector | float") -> "Vector":
        return self.combined("fcmp olt", other)

    def __gt__(self, other: "Vector | float") -> "Vector":
        return self.combined("fcmp ogt", other)

    def choose(self, chosen: "Vector | float", otherwise: "Vector | float") -> "Vector":
        """For the outcome of a comparison."""
        options = f"{_VECTOR} {_operand(chosen)}, {_VECTOR} {_operand(otherwise)}"
        return self._program.vector(f"select <{WIDTH} x i1> {self.name}, {options}")

    def at_most(self, limit: "Vector | float") -> "Vector":
        """NaN gives the limit."""
        return (self < limit).choose(self, limit)

    def at_least(self, limit: "Vector | float") -> "Vector":
        return (self > limit).choose(self, limit)

    def as_integers(self) -> str:
        return self._program.register(f"fptosi {_VECTOR} {self.name} to <{WIDTH} x i32>")

    def truncated(self) -> "Vector":
        return self._program.vector(f"sitofp <{WIDTH} x i32> {self.as_integers()} to {_VECTOR}")


def _operand(value: Vector | float) -> str:
    if isinstance(value, Vector):
        return value.name
    return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex()}"] * WIDTH) + ">"


class Variable:
    """A vector that a loop may change."""

    def __init__(self, program: "Program", value: Vector | float) -> None:
        self._program = program
        self._place = program.reserve(_VECTOR)
        self.set(value)

    def set(self, value: Vector | float) -> None:
        self._program.do(f"store {_VECTOR} {_operand(value)}, {_VECTOR}* {self._place}")

    def get(self) -> Vector:
        return self._program.vector(f"load {_VECTOR}, {_VECTOR}* {self._place}")


class Program:
    """A function of some 64-bit integers. An array is passed as its address, and holds 64-bit floats."""

    def __init__(self, arguments: int) -> None:
        self.arguments = [f"%argument{index}" for index in range(arguments)]
        self._reserved: list[str] = []
        self._lines: list[str] = []
        self._hoisted: dict[tuple[str, ...], Vector] = {}
        self._declared: set[str] = set()
        self._truths: dict[str, Vector] = {}  # the outcome of a comparison, by the name of its 0 or 1

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def register(self, instruction: str) -> str:
        self.do(f"{(name := f'%r{len(self._lines)}')} = {instruction}")
        return name

    def vector(self, instruction: str) -> Vector:
        return Vector(self, self.register(instruction))

    def reserve(self, kind: str) -> str:
        self._reserved.append(f"{(name := f'%place{len(self._reserved)}')} = alloca {kind}")
        return name

    def constant(self, value: float) -> Vector:
        return Vector(self, _operand(value))

    def _call(self, name: str, kind: str, arguments: Sequence[str]) -> str:
        self._declared.add(f"declare {kind} @{name}({', '.join([kind] * len(arguments))}) nounwind readnone")
        return self.register(f"call {kind} @{name}({', '.join(f'{kind} {argument}' for argument in arguments)})")

    def _library_call(self, operation: str, arguments: Sequence[Vector]) -> Vector:
        name, width = _library_function(libm_name(operation), len(arguments))
        pieces = []
        for first in range(0, WIDTH, width):
            parts = [self._shuffled(value.name, "undef", WIDTH, range(first, first + width)) for value in arguments]
            if width > 1:
                pieces.append(self._call(name, f"<{width} x double>", parts))
            else:
                scalars = [self.register(f"extractelement <1 x double> {part}, i32 0") for part in parts]
                pieces.append(self.register(f"bitcast double {self._call(name, 'double', scalars)} to <1 x double>"))
        return Vector(self, self._joined(pieces, width))

    def hoist(self, tape: Tape, inputs: Sequence[Vector]) -> None:
        """Carry out now all that depends only on the first inputs of a tape, for a later `inline` to use."""

        def known(operation: str, *given: Any) -> Vector | None:
            if any(value is None for value in given):
                return None
            return self._hoisted.setdefault((operation, *map(_operand, given)), self.apply(operation, *given))

        tape.run([*inputs, *[None] * (tape.inputs - len(inputs))], known)

    def apply(self, operation: str, *given: Vector | float) -> Vector:
        """One of a tape's operations."""
        if self._hoisted and (known := self._hoisted.get((operation, *map(_operand, given)))):
            return known
        first, *others = arguments = [value if isinstance(value, Vector) else self.constant(value) for value in given]
        if operation == "divide" and not isinstance(given[1], Vector) and given[1]:
            return first * (1 / given[1])
        if operation in _ARITHMETIC:
            return first.combined(_ARITHMETIC[operation], others[0])
        if operation in _COMPARISONS:
            truth = first.combined(f"fcmp {_COMPARISONS[operation]}", others[0])
            self._truths[(number := truth.choose(1.0, 0.0)).name] = truth
            return number
        if operation == "where":
            return (self._truths.get(first.name) or first.combined("fcmp une", 0.0)).choose(*others)
        if operation in ("minimum", "maximum"):  # NaN in either gives NaN, as in NumPy
            first, second = arguments if isinstance(given[0], Vector) else arguments[::-1]
            result = (second < first if operation == "minimum" else second > first).choose(second, first)
            both_vary = all(isinstance(value, Vector) for value in given)
            return second.combined("fcmp uno", 0.0).choose(second, result) if both_vary else result
        if operation == "negative":
            return self.vector(f"fneg {_VECTOR} {first.name}")
        if operation in _INTRINSICS:
            return Vector(self, self._call(f"llvm.{libm_name(operation)}.v{WIDTH}f64", _VECTOR, [first.name]))
        return self._library_call(operation, arguments)

    def inline(self, tape: Tape, inputs: Sequence[Vector]) -> list[Vector]:
        return [v if isinstance(v, Vector) else self.constant(v) for v in tape.run(inputs, self.apply)]

    def index(self, *products: tuple[Integer, Integer]) -> Integer:
        """Their sum."""
        total: Integer = 0
        for left, right in products:
            total = self.register(f"add i64 {total}, {self.register(f'mul i64 {left}, {right}')}")
        return total

    def _pointer(self, array: str, index: Integer, kind: str) -> str:
        return self.register(f"inttoptr i64 {self.index((array, 1), (index, 8))} to {kind}*")

    def _read(self, array: str, index: Integer, kind: str) -> str:
        return self.register(f"load {kind}, {kind}* {self._pointer(array, index, kind)}, align 8")

    def load(self, array: str, index: Integer) -> Vector:
        return Vector(self, self._read(array, index, _VECTOR))

    def store(self, array: str, index: Integer, value: Vector) -> None:
        self.do(f"store {_VECTOR} {value.name}, {_VECTOR}* {self._pointer(array, index, _VECTOR)}, align 8")

    def _shuffled(self, left: str, right: str, length: int, chosen: Iterable[int]) -> str:
        mask = [f"i32 {index}" for index in chosen]
        kind = f"<{length} x double>"
        return self.register(f"shufflevector {kind} {left}, {kind} {right}, <{len(mask)} x i32> <{', '.join(mask)}>")

    def _joined(self, pieces: list[str], length: int) -> str:
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [self._shuffled(*pair, length, range(2 * length)) for pair in pairs]
            length = 2 * length
        return pieces[0]

    def gather(self, array: str, indices: Vector, count: int = 1) -> list[Vector]:
        """For each lane, `count` entries from its index on."""
        whole = indices.as_integers()
        pieces = []
        for lane in range(WIDTH):
            index = self.register(f"extractelement <{WIDTH} x i32> {whole}, i32 {lane}")
            pieces.append(self._read(array, self.register(f"zext i32 {index} to i64"), f"<{count} x double>"))
        joined = self._joined(pieces, count)
        length = WIDTH * count
        return [Vector(self, self._shuffled(joined, "undef", length, range(k, length, count))) for k in range(count)]

    @contextmanager
    def loop(self, stop: Integer, stride: int = 1) -> Iterator[str]:
        """From 0; it runs at least once."""
        label = f"loop{len(self._lines)}"
        self._lines += [f"br label %{label}.start", f"{label}.start:", f"br label %{label}", f"{label}:"]
        yield (counter := self.register(f"phi i64 [0, %{label}.start], [%{label}.next, %{label}.end]"))
        self._lines += [f"br label %{label}.end", f"{label}.end:", f"%{label}.next = add i64 {counter}, {stride}"]
        again = self.register(f"icmp slt i64 %{label}.next, {stop}")
        self._lines += [f"br i1 {again}, label %{label}, label %{label}.done", f"{label}.done:"]

    def text(self) -> str:
        head = f"define void @run({', '.join(f'i64 {name}' for name in self.arguments)}) nounwind {{"
        return "\n".join([head, *self._reserved, *self._lines, "ret void", "}", *sorted(self._declared)])


@functools.cache
def _library_function(name: str, arguments: int) -> tuple[str, int]:
    """Its symbol, and how many entries it takes at once: four where the C library has such a version."""
    candidates: list[tuple[str | None, str, int]] = [(None, name, 1)]
    if "+avx2" in FEATURES.split(","):
        candidates.insert(0, ("libmvec.so.1", f"_ZGVdN4{'v' * arguments}_{name}", 4))
    for library, symbol, width in candidates:
        with suppress(OSError, AttributeError):
            address = ctypes.cast(getattr(ctypes.CDLL(library), symbol), ctypes.c_void_p).value
            binding.add_symbol(f"hjbpod_{symbol}", address)
            return f"hjbpod_{symbol}", width
    return name, 1


@functools.lru_cache(maxsize=64)
def machine_code(text: str, arguments: int, optimised: bool) -> Callable[..., None]:
    """Of a program's `text`, for this processor. Unless `optimised`, it is a third slower, and made 4 times as fast."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(PROCESSOR, FEATURES, opt=2 * optimised, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
    engine.finalize_object()
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(engine.get_function_address("run"))
    function.engine = engine  # type: ignore[attr-defined]  # it owns the code
    return function
