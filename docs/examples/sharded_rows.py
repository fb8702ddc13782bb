"""One bootstrap of rows that lie on several hosts. Each loads only its own.

Start it once on each host, as for cluster.py:
    python sharded_rows.py --coordinator 10.0.0.1:1234 --processes 2 --process 0
"""

import argparse

import jax
import numpy as np

import jaxresample as jrs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coordinator", help="address:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--process", type=int)
parser.add_argument("--rows", type=int, default=10_000_000, help="on each host")
parser.add_argument("--save", help="write the results to this .npz file")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    options.coordinator,
    options.processes,
    options.process,
    coordinator_bind_address=options.coordinator,
)

own_rows = np.random.default_rng(jax.process_index()).lognormal(size=options.rows)
by_rows = jax.NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), jax.P("rows"))
x = jax.make_array_from_process_local_data(by_rows, own_rows)


def analyse(x):
    return jrs.bootstrap(lambda v: v.std(), x, scheme=jrs.schemes.Poisson(), key=0, n_resamples=999)


boot, se_under_jit = analyse(x), jax.jit(lambda x: analyse(x).se)(x)
if options.save:
    np.savez(options.save, replicates=boot.replicates, ci=boot.ci(), se=se_under_jit)
if jax.process_index() == 0:
    print(f"{len(x):,} rows on {jax.device_count()} devices\n{boot}")
jax.distributed.shutdown()
