_target_: cfpt.methods.SPIBB
min_count: 20
use_source: true
