"""invisible-watermark's three methods: `dwt_dct_svd`, `dwt_dct` and `rivagan`. None takes a key.

    pip install --no-deps --target packages invisible-watermark==0.2.0 \\
        opencv-python-headless==5.1.0.95 PyWavelets==1.9.0 onnxruntime==1.32.0
    PYTHONPATH=packages markleak audit photos/*.png -o audit \\
        --watermarker examples/published/invisible.py:dwt_dct_svd

The first two need colour pictures of at least 256×256. PyTorch is not needed.
"""

import sys
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import numpy as np


class Wavelet:
    """The strength is the quantiser's step in U, the one channel that the package marks."""

    payload_bits = 32

    def __init__(self, method):
        self.method = method

    def embed(self, host, payload, key, strength=36):
        encoder = package().WatermarkEncoder()
        encoder.set_watermark("bits", payload)
        return encoder.encode(swap(host), self.method, scales=[0, strength, 0])[..., ::-1]

    def decode(self, marked, key, strength=36):
        decoder = package().WatermarkDecoder("bits", self.payload_bits)
        return decoder.decode(swap(marked), self.method, scales=[0, strength, 0])


class RivaGan:
    """The package's two networks, with NumPy where it uses PyTorch to reorder and scale arrays."""

    payload_bits = 32

    def embed(self, host, payload, key):
        inputs = {"frame": tensor(host), "data": np.array([payload], np.float32)}
        frame = network("encoder").run(None, inputs)[0][0, :, 0].transpose(1, 2, 0)
        return swap(((frame.clip(-1, 1) + 1) * 127.5).astype(np.uint8))

    def decode(self, marked, key):
        return network("decoder").run(None, {"frame": tensor(marked)})[0][0] > 0.52


def package():
    """Import the package, with a blank in place of PyTorch, which it imports for RivaGAN alone."""
    blank = "imwatermark" not in sys.modules and find_spec("torch") is None
    if blank:
        sys.modules["torch"] = ModuleType("torch")
    try:
        import imwatermark
    finally:
        if blank:
            del sys.modules["torch"]  # SciPy would take the blank for the real thing.
    return imwatermark


def network(name):
    """Load a network afresh: that is quick, and a loaded one cannot be sent to a worker."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # The audit runs its own workers.
    path = Path(package().__file__).with_name(f"rivagan_{name}.onnx")
    return onnxruntime.InferenceSession(str(path), options)


def tensor(picture):
    return (swap(picture).astype(np.float32) / 127.5 - 1).transpose(2, 0, 1)[None, :, None]


def swap(picture):
    """RGB to BGR, or back."""
    return np.ascontiguousarray(picture[..., ::-1])


dwt_dct_svd = Wavelet("dwtDctSvd")
dwt_dct = Wavelet("dwtDct")
rivagan = RivaGan()
