"""Machine code for arithmetic on several points at a time, written for one model and compiled by Numba's LLVM.

A formula whose terms are known keeps its values in registers, where a general kernel has to pass them through
memory. Compiling takes some hundredths of a second, against seconds through Numba itself.
"""

import ctypes
import functools
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias

from llvmlite import binding

WIDTH = 8
_VECTOR = f"<{WIDTH} x double>"

Integer: TypeAlias = str | int  # a register, or a constant


class Lanes:
    """`WIDTH` floats. Arithmetic on them writes instructions into their program."""

    def __init__(self, program: "Program", name: str) -> None:
        self._program, self.name = program, name

    def _with(self, operation: str, other: "Lanes | float") -> "Lanes":
        return self._program.lanes(f"{operation} {_VECTOR} {self.name}, {_operand(other)}")

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fadd contract", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fsub contract", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fmul contract", other)

    def __lt__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fcmp olt", other)

    def __gt__(self, other: "Lanes | float") -> "Lanes":
        return self._with("fcmp ogt", other)

    def choose(self, chosen: "Lanes | float", otherwise: "Lanes | float") -> "Lanes":
        """For the outcome of a comparison."""
        options = f"{_VECTOR} {_operand(chosen)}, {_VECTOR} {_operand(otherwise)}"
        return self._program.lanes(f"select <{WIDTH} x i1> {self.name}, {options}")

    def at_most(self, limit: "Lanes | float") -> "Lanes":
        """NaN gives the limit."""
        return (self < limit).choose(self, limit)

    def at_least(self, limit: "Lanes | float") -> "Lanes":
        return (self > limit).choose(self, limit)

    def as_integers(self) -> str:
        return self._program.register(f"fptosi {_VECTOR} {self.name} to <{WIDTH} x i32>")

    def truncated(self) -> "Lanes":
        return self._program.lanes(f"sitofp <{WIDTH} x i32> {self.as_integers()} to {_VECTOR}")


def _operand(value: Lanes | float) -> str:
    if isinstance(value, Lanes):
        return value.name
    return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex()}"] * WIDTH) + ">"


class Variable:
    """Lanes that a loop may change."""

    def __init__(self, program: "Program", value: Lanes | float) -> None:
        self._program, self._place = program, program.reserve(_VECTOR)
        self.set(value)

    def set(self, value: Lanes | float) -> None:
        self._program.do(f"store {_VECTOR} {_operand(value)}, {_VECTOR}* {self._place}")

    def get(self) -> Lanes:
        return self._program.lanes(f"load {_VECTOR}, {_VECTOR}* {self._place}")


class Program:
    """A function of some 64-bit integers. An array is passed as its address, and holds 64-bit floats."""

    def __init__(self, arguments: int) -> None:
        self.arguments = [f"%argument{index}" for index in range(arguments)]
        self._reserved: list[str] = []
        self._lines: list[str] = []

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def register(self, instruction: str) -> str:
        self.do(f"{(name := f'%r{len(self._lines)}')} = {instruction}")
        return name

    def lanes(self, instruction: str) -> Lanes:
        return Lanes(self, self.register(instruction))

    def reserve(self, kind: str) -> str:
        self._reserved.append(f"{(name := f'%place{len(self._reserved)}')} = alloca {kind}")
        return name

    def constant(self, value: float) -> Lanes:
        return Lanes(self, _operand(value))

    def combination(self, terms: Iterable[tuple[float, Lanes]], start: Lanes | float = 0.0) -> Lanes:
        total = start if isinstance(start, Lanes) else self.constant(start)
        for weight, value in terms:
            total = total + value * weight if weight else total
        return total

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

    def load(self, array: str, index: Integer) -> Lanes:
        return Lanes(self, self._read(array, index, _VECTOR))

    def store(self, array: str, index: Integer, value: Lanes) -> None:
        self.do(f"store {_VECTOR} {value.name}, {_VECTOR}* {self._pointer(array, index, _VECTOR)}, align 8")

    def _shuffled(self, left: str, right: str, length: int, chosen: Iterable[int]) -> str:
        mask, kind = [f"i32 {index}" for index in chosen], f"<{length} x double>"
        return self.register(f"shufflevector {kind} {left}, {kind} {right}, <{len(mask)} x i32> <{', '.join(mask)}>")

    def gather(self, array: str, indices: Lanes, count: int = 1) -> list[Lanes]:
        """For each lane, `count` entries from its index on."""
        whole, length, pieces = indices.as_integers(), count, []
        for lane in range(WIDTH):
            index = self.register(f"extractelement <{WIDTH} x i32> {whole}, i32 {lane}")
            pieces.append(self._read(array, self.register(f"zext i32 {index} to i64"), f"<{count} x double>"))
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces, length = [self._shuffled(*pair, length, range(2 * length)) for pair in pairs], 2 * length
        return [Lanes(self, self._shuffled(pieces[0], "undef", length, range(k, length, count))) for k in range(count)]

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
        return "\n".join([head, *self._reserved, *self._lines, "ret void", "}"])


@functools.lru_cache(maxsize=8)
def machine_code(text: str, arguments: int, optimised: bool) -> Callable[..., None]:
    """Of a program's `text`, for this processor. Unless `optimised`, it is a third slower, and made 4 times as fast."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, opt=2 * optimised, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
    engine.finalize_object()
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(engine.get_function_address("run"))
    function.engine = engine  # type: ignore[attr-defined]  # it owns the code
    return function
