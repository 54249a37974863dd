"""brian2cuda's code object, with our templates beside its own."""

from __future__ import annotations

from brian2cuda.codeobject import CUDAStandaloneCodeObject


class CodeObject(CUDAStandaloneCodeObject):
    templater = CUDAStandaloneCodeObject.templater.derive("brian2fused.cuda")
