"""Train MDROQ's shipped weights.

    python scripts/train_mdroq.py IMAGE_DIR -o checkpoints/mdroq-1.safetensors

Gradient descent fits the prefilter and the decoder's pull at n = 2. The predictors are then set in
closed form: descent would move only the filters that n = 2 uses, and the weights serve every n.
"""

import argparse
import dataclasses
import tempfile
from pathlib import Path

import torch
from torchvision.transforms import v2

import mdtorch
from mdtorch.data.folder import ImageFolder

STEP = 28.0  # about 0.8 bpp for a photograph


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=240)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "descent.safetensors"
        checkpoint = mdtorch.train(
            "mdroq", args.images, path, n=2, loss=0.1, steps=args.steps, interval=80,
            learning_rate=5e-3, crop=96, batch=8, scratch=True, step=STEP,
            freeze=["encoder.predictor", "log_protection"],
        )  # fmt: skip
        codec = mdtorch.create(checkpoint=path)
    torch.manual_seed(0)
    crops = ImageFolder(args.images, v2.RandomCrop(192, pad_if_needed=True, padding_mode="edge"))
    codec.fit(crops[index][None] / 255 for index in range(len(crops)))
    dataclasses.replace(checkpoint, tensors=codec.identity(), options={}).save(args.output)


if __name__ == "__main__":
    main()
