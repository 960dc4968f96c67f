"""Usage: conda_forge.py FOLDER PACKAGE

Installs a conda-forge package, such as etcd=3.4.16, without root or a conda client.
"""

import asyncio
import os
import sys
from pathlib import Path

import rattler


async def install(folder, package):
    cache = folder.parent / "cache"
    records = await rattler.solve(
        ["conda-forge"],
        [package],
        gateway=rattler.Gateway(cache_dir=cache / "index"),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    await rattler.install(
        records, folder, cache_dir=cache / "packages", show_progress=False
    )


if __name__ == "__main__":
    asyncio.run(install(Path(sys.argv[1]), sys.argv[2]))
    # With rattler loaded, Python sometimes crashes while it shuts down. The work is done by then.
    os._exit(0)
