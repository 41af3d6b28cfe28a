"""blind-video-watermark's keyed mark in chroma, as `dtcwt_key`, one colour frame at a time.

    pip install --no-deps --target packages blind-video-watermark==0.1.4 dtcwt==0.14.0 \\
        opencv-python-headless==5.1.0.95 six==1.17.0 tqdm==4.70.2
    PYTHONPATH=packages markleak audit photos/*.png -o audit \\
        --watermarker examples/published/blind_video.py:dtcwt_key

The package's `embed` and `detect` take file names, so this calls the steps inside them.
"""

import cv2
import numpy as np
from blind_video_watermark import DtcwtKeyDecoder, DtcwtKeyEncoder
from blind_video_watermark.utils import generate_wm


class DtcwtKey:
    payload_bits = 0
    threshold = 0.1

    def embed(self, host, payload, key, strength=1.0):
        restore_aliases()
        encoder = DtcwtKeyEncoder(str=strength)
        encoder.wm = generate_wm(key, encoder.infer_wm_shape(host.shape))
        return cv2.cvtColor(encoder.encode(yuv(host)), cv2.COLOR_YUV2RGB)

    def detect(self, marked, key):
        restore_aliases()
        found = DtcwtKeyDecoder().decode(yuv(marked))
        return np.corrcoef(found.ravel(), generate_wm(key, found.shape).ravel())[0, 1]


def yuv(picture):
    return cv2.cvtColor(picture.astype(np.float32), cv2.COLOR_RGB2YUV)


def restore_aliases():
    """Put back three names that NumPy 2 removed, in whichever process is running."""
    vars(np).setdefault(
        "asfarray", lambda a, dtype=float: np.asarray(a, np.result_type(dtype, 1.0))
    )
    vars(np).setdefault("issubsctype", lambda a, b: np.issubdtype(getattr(a, "dtype", a), b))
    np.sctypeDict.setdefault("complex_", np.complex128)


dtcwt_key = DtcwtKey()
