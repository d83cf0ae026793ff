"""Compiles an LLVM module for NVIDIA's GPUs, to the assembly language PTX.

The module is the one that the processor would get at a vector width of 1. LLVM's optimiser inlines
it and keeps its scratch in registers. No instruction has a fast-math flag, so each operation comes
out with a rounding mode of its own, which the driver may neither fuse nor approximate. The bits are
therefore the processor's, except those of the C library's functions, which come from NVIDIA's
libdevice.
"""

import functools
import re
from collections.abc import Callable

import llvmlite.binding as llvm

from homoclinic.engine.codegen.thread_code import ThreadCode

#: The name of the function that is launched.
ENTRY = "entry"

_TRIPLE = "nvptx64-nvidia-cuda"
# Volta is the first GPU whose threads may part ways freely. The driver compiles for later ones.
_ARCHITECTURE, _FEATURES = "sm_70", "+ptx63"

_ENTRY = """
define ptx_kernel void @entry(ptr byval([{words} x i64]) align 8 %words)
    "nvvm.maxnreg"="{registers}" {{
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %size = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
  %place = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block.wide = zext i32 %block to i64
  %size.wide = zext i32 %size to i64
  %place.wide = zext i32 %place to i64
  %first = mul i64 %block.wide, %size.wide
  %number = add i64 %first, %place.wide
  %count = load i64, ptr %words
  %is.needed = icmp slt i64 %number, %count
  br i1 %is.needed, label %work, label %done
work:
  call void @thread(ptr %words, i64 %number)
  br label %done
done:
  ret void
}}
"""

# A warp whose threads all leave the quick loop at once does not wait for stragglers. It makes no
# difference to the bits which of them take part in the vote.
_VOTE = """
define i1 @any.thread(i1 %holds) convergent {
  %active = call i32 @llvm.nvvm.activemask()
  %vote = call i1 @llvm.nvvm.vote.any.sync(i32 %active, i1 %holds)
  ret i1 %vote
}
"""

# C's fmod, by binary long division. Each subtraction is exact, so the bits are any C library's.
_REMAINDER = """
define double @remainder.exact(double %x, double %y) noinline {
entry:
  %dividend = call double @llvm.fabs.f64(double %x)
  %divisor = call double @llvm.fabs.f64(double %y)
  %is.finite = fcmp olt double %dividend, 0x7FF0000000000000
  %is.divisor = fcmp ogt double %divisor, 0.0
  %is.defined = and i1 %is.finite, %is.divisor
  br i1 %is.defined, label %raise, label %undefined
undefined:
  ret double 0x7FF8000000000000
raise:
  %multiple = phi double [%divisor, %entry], [%doubled, %raise]
  %doubled = fadd double %multiple, %multiple
  %fits = fcmp ole double %doubled, %dividend
  br i1 %fits, label %raise, label %lower
lower:
  %part = phi double [%multiple, %raise], [%halved, %lower]
  %before = phi double [%dividend, %raise], [%rest, %lower]
  %goes.in = fcmp ole double %part, %before
  %less = fsub double %before, %part
  %rest = select i1 %goes.in, double %less, double %before
  %halved = fmul double %part, 0.5
  %more = fcmp ogt double %part, %divisor
  br i1 %more, label %lower, label %done
done:
  %signed = call double @llvm.copysign.f64(double %rest, double %x)
  ret double %signed
}
"""

# The processor's code keeps its loops apart, on an aligned stack. Here they share the registers.
_FOR_THE_PROCESSOR = re.compile(r"(noinline )?alignstack\(64\)")
_LIBRARY_FUNCTION = re.compile(r"declare double @(?:homoclinic_)?(\w+)\(")
_ARITHMETIC = re.compile(r"^\t(?:fma|add|sub|mul|setp)\.\S*f64.*;$", re.MULTILINE)
_LONG_CONSTANT = re.compile(r"0d[0-9A-F]{8}(?!0{8})[0-9A-F]{8}")
_MOST_CONSTANTS = 2**12  # half of what constant memory holds


@functools.cache
def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(_TRIPLE)
    return target.create_target_machine(cpu=_ARCHITECTURE, features=_FEATURES, opt=2)


def optimised(
    text: str, machine: llvm.TargetMachine, libraries: list[llvm.ModuleRef]
) -> llvm.ModuleRef:
    """Link a module with what it calls, and optimise all as one for `ENTRY`."""
    module = llvm.parse_assembly(_FOR_THE_PROCESSOR.sub("", text))
    for function in module.functions:
        if function.name == "fmod":
            function.name = "remainder.exact"
    for part in (module, remainder := llvm.parse_assembly(_REMAINDER), *libraries):
        part.triple, part.data_layout = machine.triple, str(machine.target_data)
    for library in (remainder, *libraries):
        module.link_in(library)
    for function in module.functions:
        if function.name != ENTRY and not function.is_declaration:
            function.linkage = "internal"
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return module


def compiled(code: ThreadCode, libdevice: Callable[[], bytes]) -> str:
    """Return the PTX. ``libdevice`` gives that library's bitcode, if it is needed."""
    text = code.write() + _ENTRY.format(words=code.words, registers=code.registers)
    libraries = [llvm.parse_assembly(_VOTE)]
    if called := set(_LIBRARY_FUNCTION.findall(text)) - {"fmod"}:
        text = re.sub(rf"@(?:homoclinic_)?({'|'.join(called)})\(", r"@__nv_\1(", text)
        libraries.append(llvm.parse_bitcode(libdevice()))
    machine = _target_machine()
    return _with_constant_pool(machine.emit_assembly(optimised(text, machine, libraries)))


def _with_constant_pool(ptx: str) -> str:
    """Move the coefficients of polynomials into constant memory.

    An instruction has room for only the upper half of a float64. The driver builds any other
    constant with two more instructions at each use, which are a fifth of a step of the PRV map.
    """
    pool: dict[str, int] = {}

    def with_loads(match: re.Match[str]) -> str:
        instruction, loads = match[0], ""
        if len(pool) >= _MOST_CONSTANTS:
            return instruction
        for k, constant in enumerate(_LONG_CONSTANT.findall(instruction)):
            offset = 8 * pool.setdefault(constant, len(pool))
            loads += f".reg .f64 pooled{k}; ld.const.f64 pooled{k}, [constants+{offset}];"
            instruction = instruction.replace(constant, f"pooled{k}")
        return f"\t{{{loads}{instruction}}}" if loads else instruction

    ptx = _ARITHMETIC.sub(with_loads, ptx)
    declaration = f".visible .const .align 16 .f64 constants[] = {{{', '.join(pool)}}};"
    return ptx.replace(".address_size 64", f".address_size 64\n{declaration}") if pool else ptx
