"""What the server that forks the commands imports beforehand: all of them, wherever their modules lie."""

import gc
import importlib
import pkgutil

for package in map(importlib.import_module, ("orchestrator.cli", "orchestrator.commands")):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
# The collector would otherwise visit every object in each child, and so copy all of the memory that they share.
gc.freeze()
