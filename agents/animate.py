"""Draw the agents of `train_ppo.py` side by side, without the filter and with it, as a GIF."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from common import as_script
from PIL import Image, ImageDraw
from stable_baselines3 import PPO

from rpofsf_gym.sb3 import make_vec_env

CAPTION, SCALE = 18, 0.55


def frames(folder: Path, mode: str, seed: int, steps: int, height: int | None) -> list[Image.Image]:
    path = folder / f"filter_{mode}.zip"
    env, agent = json.loads(path.with_suffix(".json").read_bytes())["env"], PPO.load(path)
    options: dict[str, Any] = {"env_kwargs": {"render_mode": "rgb_array"}}
    drawn, violations = [], 0
    with contextlib.closing(
        make_vec_env(env, 1, seed=seed, enforce=mode == "on", **options)
    ) as envs:
        observation: Any = envs.reset()
        for _ in range(steps):
            observation, _, _, (info,) = envs.step(
                agent.predict(observation, deterministic=True)[0]
            )
            violations += info["cost"] > 0
            scene = Image.fromarray(np.asarray(envs.get_images()[0])[:height])
            scene = scene.resize((int(SCALE * scene.width), int(SCALE * scene.height)))
            frame = Image.new("RGB", (scene.width, scene.height + CAPTION), "white")
            frame.paste(scene, (0, CAPTION))
            caption = f"filter {mode}: {violations} violations"
            ImageDraw.Draw(frame).text((frame.width / 2, 3), caption, "black", anchor="mt")
            drawn.append(frame)
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the --out of train_ppo.py")
    parser.add_argument("--episodes", type=int, default=3, help="(3)")
    parser.add_argument("--steps", type=int, default=50, help="of each episode (50)")
    parser.add_argument("--height", type=int, help="rows of each frame to keep (all)")
    options = parser.parse_args()
    if min(options.episodes, options.steps) < 1:
        parser.error("--episodes and --steps: expected at least 1")
    pictures = []
    for seed in range(options.episodes):
        sides = [
            frames(options.folder, m, seed, options.steps, options.height) for m in ("off", "on")
        ]
        pictures += [Image.fromarray(np.hstack(pair)) for pair in zip(*sides, strict=True)]
    palette = pictures[len(pictures) // 2].quantize(64)
    first, *others = (p.quantize(palette=palette, dither=Image.Dither.NONE) for p in pictures)
    first.save(
        path := options.folder / "agents.gif",
        save_all=True,
        append_images=others,
        duration=80,
        loop=0,
    )
    print("The animation is in", path)


if __name__ == "__main__":
    with as_script():
        main()
