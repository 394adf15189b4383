"""The ambient values that shape a program. Each is part of the key of JAX's caches.

Making one changes the form of that key, after which every jitted function of the process compiles
again. So they are all made here, and `startup.py` imports this as soon as JAX is there.
"""

import jax
import jax.extend.core  # on JAX 0.12 this import adds to the key too

# None, "gpu", "tpu" or "cpu": the device on which a whole batch takes each step together.
LOCKSTEP = jax.make_user_context(None)
# Set while the work on one whole problem at a time is traced for a CPU.
ONE_CPU = jax.make_user_context(False)
# None, or the mesh and the split that `shard` was given.
LAYOUT = jax.make_user_context(None)


def in_lockstep() -> bool:
    return bool(LOCKSTEP.value)
