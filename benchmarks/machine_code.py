"""Counts the work of a program that XLA has compiled for an H100, from the files that it dumps.

A slot is one instruction issued for one thread, idle lanes included. Every instruction up to a
kernel's last exit counts, whether or not a branch skips it, and a loop's body counts once for each
trip. Bytes are the sizes of each kernel's operands and results.
"""

import importlib.util
import math
import re
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

WARP = 32
_SHAPE = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NUMBER = r"(-?0x[0-9a-f]+|U?RZ)"


def count(dump):
    """Return the totals for one run of the program whose files begin with the path ``dump``.

    The keys are "slots", "bytes", "atomics", "swap loops" and "launches". "uncounted" is the number
    of library calls and of loops whose trips are unknown; the other totals then fall short.
    """

    def files(pattern):
        return list(dump.parent.glob(f"{dump.name}.{pattern}"))

    (optimised,), (sequence,) = files("*gpu_after_optimizations.txt"), files("thunk_sequence.txt")
    kernels = {}
    for path in files("*.ptx"):
        kernels |= disassemble(path)
    computations = _computations(optimised.read_text())
    return _of_computation("ENTRY", computations, launches_in(sequence.read_text()), kernels)


def launches_in(sequence):
    """Map each step's name to its kernels, each with its threads."""
    launches = {}
    pattern = r"kernel=(\w+), profile_annotation=([^,]+),.*?blocks: {(.*?)}, threads/block: {(.*?)}"
    for kernel, step, *dimensions in re.findall(pattern, sequence):
        blocks, threads = (math.prod(map(int, each.split(","))) for each in dimensions)
        launches.setdefault(step, []).append((kernel, blocks * WARP * -(-threads // WARP)))
    return launches


def disassemble(ptx):
    """Return the machine code of each kernel in a PTX file: its labels and instructions."""
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, "kernel.cubin")
        subprocess.run(["ptxas", "-arch=sm_90a", "-O3", ptx, "-o", cubin], check=True)
        listing = subprocess.check_output([_nvdisasm(), "-c", cubin], text=True)
    return kernels_in(listing)


def kernels_in(listing):
    _, *parts = re.split(r"^\.text\.(\w+):$", listing, flags=re.M)
    line = re.compile(r"^(\.L_\w+):|/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", re.M)
    return {
        name: [label or instruction for label, instruction in line.findall(code)]
        for name, code in zip(parts[::2], parts[1::2], strict=True)
    }


def of_one_thread(code):
    """Count one kernel. A compare-and-swap loop counts once, as if no other thread interfered."""
    code = code[: max(at for at, line in enumerate(code) if line == "EXIT") + 1]
    repeats, found = [1] * len(code), Counter()
    for end, line in enumerate(code):
        if (branch := re.search(r"BRA.*`\((\S+)\)", line)) and branch[1] in code[:end]:
            start = code.index(branch[1])
            if any(".CAS" in each for each in code[start:end]):
                found["swap loops"] += 1
            elif (trips := _trips(code[:start], code[start : end + 1])) is None:
                found["uncounted"] += 1
            else:
                repeats[start : end + 1] = [trips * each for each in repeats[start : end + 1]]
    for line, times in zip(code, repeats, strict=True):
        found["slots"] += times * (not line.startswith("."))
        found["atomics"] += times * bool(re.match(r"(@\S+ )?(ATOM|RED)[GS]?\.", line))
    return found


def _trips(before, loop):
    """Return the trips of a loop whose counter steps from one constant to another, or else None."""
    if not (guard := re.match(r"@!?(U?P\d)", loop[-1])):
        return None
    tests = rf"U?ISETP\.(\w\w)\S*(?<!\.EX) {guard[1]}, \w+, (U?R\d+)\S*, {_NUMBER}"
    if not (test := _last(tests, loop)):
        return None
    compare, counter, limit = test.groups()
    step = _last(rf"(?:U?IADD3|VIADD) {counter}, (?:U?P\d, )*{counter}\S*, {_NUMBER}", loop)
    first = _last(rf"(?:U?MOV|IMAD\.MOV\S*|CS2R|HFMA2\S*) {counter}, .*?{_NUMBER}?$", before)
    if not (step and first):
        return None
    tested_first = loop.index(test.string) < loop.index(step.string)
    distance = _value(limit) - _value(first[1]) + (compare in ("GT", "LE"))
    return math.ceil(distance / _value(step[1])) + tested_first


def _last(pattern, lines):
    return next(filter(None, (re.match(pattern, line) for line in reversed(lines))), None)


def _value(text):
    number = int(text, 16) if text and "x" in text else 0
    return number - 2**32 * (number >= 2**31)


def _computations(module):
    """Map each computation's name to its steps, as (name, types, operation, the rest)."""
    step = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*)$", re.M)
    blocks = re.findall(r"^(ENTRY|%\S+) [^\n]*{\n(.*?)^}", module, re.M | re.S)
    return {name: step.findall(body) for name, body in blocks}


def _of_computation(name, computations, launches, kernels):
    def inner(name):
        return _of_computation(name, computations, launches, kernels)

    total, sizes = Counter(), {}
    for step, types, operation, rest in computations[name]:
        sizes[step] = [
            max(int(width or 8) // 8, 1) * math.prod(map(int, filter(None, shape.split(","))))
            for width, shape in _SHAPE.findall(types)
        ]
        if operation == "while":
            trips = re.search(r'"known_trip_count":{"n":"(\d+)"', rest)
            total["uncounted"] += not trips
            body = inner(re.search(r"body=(%[^,\s]+)", rest)[1])
            total += _times(body, int(trips[1]) if trips else 1)
        elif operation == "conditional":  # The dearer branch is a fallback, for rare data.
            branches = re.findall(r"%[\w.-]+", rest[rest.index(")") :].split("metadata=")[0])
            total += min(map(inner, branches), key=lambda each: (each["uncounted"], each["slots"]))
        elif step in launches or operation in ("fusion", "copy", "custom-call"):
            operands = re.findall(r"%([^,#\s]+)(?:#(\d+))?", rest.split(")")[0])
            read = sum(sizes[operand][int(part or 0)] for operand, part in operands)
            total["bytes"] += read + sum(sizes[step])
            total["uncounted"] += operation == "custom-call"
            total["launches"] += max(len(launches.get(step, ())), 1)
            for kernel, threads in launches.get(step, ()):
                total += _times(of_one_thread(kernels[kernel]), threads)
    return total


def _times(counts, factor):
    only_flagged = ("swap loops", "uncounted")
    return Counter(
        {name: n * (1 if name in only_flagged else factor) for name, n in counts.items()}
    )


def _nvdisasm():
    package = importlib.util.find_spec("nvidia")
    folders = package.submodule_search_locations if package else []
    installed = (path for folder in folders for path in Path(folder).glob("*/bin/nvdisasm"))
    if found := shutil.which("nvdisasm") or next(installed, None):
        return found
    raise SystemExit("nvdisasm was not found. Run: pip install nvidia-cuda-nvdisasm")
