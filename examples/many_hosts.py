"""One problem whose rows lie on several processes, each of which holds only its own part.

Start it once per process; on one machine:

    python examples/many_hosts.py --coordinator 127.0.0.1:9876 --processes 2 --rank 0 &
    python examples/many_hosts.py --coordinator 127.0.0.1:9876 --processes 2 --rank 1

Under Slurm or Open MPI, and on TPU pods, leave the arguments out: JAX finds them.
"""

import argparse
import json

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxgeom as jg


def own_points(rank: int, count: int) -> np.ndarray:
    """Stands for reading this process's file."""
    return (np.random.default_rng(rank).normal(size=(count, 3)) + rank).astype(np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--coordinator", help="host:port of the process of rank 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--points", type=int, default=96_000, help="per process")
    args = parser.parse_args()
    jax.distributed.initialize(
        args.coordinator, args.processes, args.rank, coordinator_bind_address=args.coordinator
    )
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    placement, own = (
        NamedSharding(mesh, PartitionSpec("devices")),
        own_points(jax.process_index(), args.points),
    )

    points = jax.make_array_from_process_local_data(placement, own)
    ball = jg.shard(jg.min_enclosing_ball, mesh, split="rows")(points)

    # The same points as small problems. A process reads the answers to its own.
    problems = jax.make_array_from_process_local_data(placement, own.reshape(-1, 20, 3))
    balls = jg.shard(jg.min_enclosing_ball, mesh, split="batch")(problems)
    radii = np.concatenate([shard.data for shard in balls.radius.addressable_shards])
    print(
        json.dumps(
            {
                "status": jg.Status(int(ball.status)).name,
                "radius": float(ball.radius),
                "mean own radius": float(radii.mean()),
            }
        )
    )


if __name__ == "__main__":
    main()
