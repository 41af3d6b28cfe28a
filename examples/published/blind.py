"""blind-watermark in its bits mode, as `bits`, with both passwords drawn from the key.

    pip install --no-deps --target packages blind-watermark==0.4.4 \\
        opencv-python-headless==5.1.0.95 PyWavelets==1.9.0
    PYTHONPATH=packages markleak audit photos/*.png -o audit \\
        --watermarker examples/published/blind.py:bits

It needs colour pictures. Its import sets multiprocessing's start method, which raises in a worker.
"""

import numpy as np
from blind_watermark import WaterMark


class Bits:
    payload_bits = 32

    def embed(self, host, payload, key):
        marker = self.marker(key)
        marker.read_img(img=host[..., ::-1])
        marker.read_wm(np.array(payload, bool), mode="bit")
        return marker.embed()[..., ::-1]

    def decode(self, marked, key):
        bgr = marked[..., ::-1]
        return self.marker(key).extract(embed_img=bgr, wm_shape=self.payload_bits, mode="bit")

    def marker(self, key):
        for_payload, for_picture = np.random.default_rng(key).integers(2**31, size=2)
        return WaterMark(password_wm=for_payload, password_img=for_picture)


bits = Bits()
