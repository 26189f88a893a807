"""The `sitecustomize` of Python under Wine 8, which has neither CopyFile2 nor what _wmi calls."""

import _winapi
import sys

del _winapi.CopyFile2
sys.modules["_wmi"] = None
