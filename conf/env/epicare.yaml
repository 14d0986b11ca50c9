# EpiCare, by Hargrave, Spaeth and Grosenick. source.episodes=0 gives the published task.
_target_: cfpt.envs.epicare.EpiCare
instance: 1   # 1 to 8 are the published ones
source:
  episodes: 2048
target:
  tilt: null       # the shift in first diseases; null: 2 beside a source, else 0
  episodes: null   # null: 256 beside a source, else 2048
