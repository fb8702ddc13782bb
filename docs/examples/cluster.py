"""Spreads one bootstrap over several hosts. Start it once on each, with the same data and key.

Under Slurm, Open MPI or on a TPU pod, JAX finds the other hosts itself:
    srun python cluster.py
Elsewhere, name the first host and number the processes from 0:
    python cluster.py --coordinator 10.0.0.1:1234 --processes 2 --process 0
"""

import argparse

import jax
import numpy as np

import jaxresample as jrs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="address:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--process", type=int)
parser.add_argument("--resamples", type=int, default=10_000_000)
parser.add_argument("--save", help="write the replicates to this .npy file")
options = parser.parse_args()

jax.distributed.initialize(
    options.coordinator,
    options.processes,
    options.process,
    coordinator_bind_address=options.coordinator,
)

lsat, gpa = jrs.datasets.law_school()
boot = jrs.bootstrap(
    jrs.stats.corr, lsat, gpa, key=0, n_resamples=options.resamples, devices=jax.devices()
)
if options.save:
    np.save(options.save, boot.replicates)
if jax.process_index() == 0:
    print(f"{jax.device_count()} devices in {jax.process_count()} processes\n{boot}")
jax.distributed.shutdown()
