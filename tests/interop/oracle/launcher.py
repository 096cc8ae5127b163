"""Fork one process a rank, and collect the report or the errors."""

import argparse
import contextlib
import gc
import json
import math
import multiprocessing
import multiprocessing.connection
import os
import sys
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch.distributed as dist
from megatron.training.arguments import add_megatron_arguments

from oracle.load import load
from oracle.make import make
from oracle.shims import CudaMeansCpu

COMMANDS = {"make": make, "load": load}


def run_command(opt):
    with CudaMeansCpu():
        try:
            return COMMANDS[opt.command](opt)
        except SystemExit:  # Megatron leaves with status 0 when it cannot read a file.
            raise RuntimeError("Megatron gave up; run with --verbose to see why") from None


def run_rank(opt, rank, world, scratch):
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(world))
    os.dup2(2 if opt.verbose else os.open(os.devnull, os.O_WRONLY), 1)
    try:
        store = f"file://{scratch}/store"
        dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=world, rank=rank)
        report = run_command(opt)
        dist.barrier()
    except Exception:
        # One file, so that the cause comes before the broken connections that follow from it.
        with open(scratch / "errors", "a") as errors:
            errors.write(f"Rank {rank}: {traceback.format_exc()}")
        sys.exit(1)
    if rank == 0:
        (scratch / "report").write_text(json.dumps(report))


def run_all(ranks):
    """The first failure stops the others."""
    gc.freeze()  # Speed only: a collection in a rank would copy every page of the imported modules.
    for process in ranks:
        process.start()
    while running := [p.sentinel for p in ranks if p.is_alive()]:
        if any(p.exitcode for p in ranks):
            break
        multiprocessing.connection.wait(running, timeout=1)
    for process in ranks:
        process.kill()
        process.join()


def failure(ranks, scratch):
    with contextlib.suppress(FileNotFoundError):
        return (scratch / "errors").read_text()
    return f"The ranks ended with statuses {[p.exitcode for p in ranks]}\n"


def known_flags():
    parser = add_megatron_arguments(argparse.ArgumentParser())
    return [flag for action in parser._actions for flag in action.option_strings]


def launch(opt):
    if opt.command == "flags":
        return {"flags": known_flags()}
    start = time.time()
    world = opt.pp * math.lcm(opt.tp, opt.ep * (opt.etp or opt.tp))
    fork = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        ranks = [fork.Process(target=run_rank, args=(opt, rank, world, scratch)) for rank in range(world)]
        run_all(ranks)
        if any(p.exitcode for p in ranks):
            return {"error": failure(ranks, scratch)}
        return json.loads((scratch / "report").read_text()) | {"run_s": round(time.time() - start, 1)}
