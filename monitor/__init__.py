"""The operator's window. It runs in a process of its own."""

import os

# Where several bindings are installed, pyqtgraph must take the one that we use.
os.environ["PYQTGRAPH_QT_LIB"] = "PySide6"
