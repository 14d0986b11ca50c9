defaults:
  - _self_
  - env: sepsis
  - baseline: cfpt
  - hparams: paper
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0    # the first seed
seeds: 1   # how many seeds to run
join: null # methods to add to an experiment's own, as in select or [my_module.MyMethod,latent]
rank_by: null # an estimator to rank a sweep by, cross-fitted: posterior, fqe, wis, ... or your own

# docs/framework/methods.md explains these four groups.
planning:
  discount: 0.99
  max_iterations: 1000
regpi:
  nu: shifted               # or softmax
  floor: 1.0e-6
  temperature: 1.0
  source_policy: proposal   # or epsilon
  epsilon: 0.05
  start: source             # or scratch
  patience: 10
  unconverged: best         # or last
sampling:
  coupling: gumbel_max           # or independent
  mixture: step                  # or episode
  impossible_in_source: target   # or prior
  past_log: draw                 # or stop
cfpi:
  rounds: 50
  batch: null   # episodes per round; null is as many as the target has
  mix: rows     # or counts
  carry: none   # or mix, sample, both
  full_rounds: null   # the rounds before these are quick drafts; null: 5, or all with batch or carry

evaluation:
  folds: null        # null: 0 on a simulator, 2 on logs
  estimators: null   # some of [wis,pdwis,wdr,fqe,cfpe,posterior]; null: as suits the run
  judge: null        # the value, checks and verdict; null: on for logs, readings and cross-fitted runs
  draws: 5
  resamples: 100
  rollouts: 5000
  by_round: false    # true gives MLflow the true reward of each of CFPT's rounds

patients: null   # episode ids or indices for single-patient figures, such as [3,17]
from: null       # a sweep's directory, for experiment=best_hparams
print: false     # true sizes figures for a journal's columns, and adds dashes and hatching

output_dir: outputs
workers: null   # processes, or Slurm array tasks; null: as cores and memory allow, or 32 tasks
vmap: null      # how many seeds or points one call computes; null: 1 on a CPU, else 4
tracking:
  enabled: true
  experiment: null      # null: MLFLOW_EXPERIMENT_NAME, or else cfpt
  patient_data: false   # true also sends the policies, figures and report of your logs

hydra:
  # Left at output_dir, a run gets a directory in it named after its settings, data and code.
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: .
  output_subdir: null
  job:
    name: cfpt
    chdir: false
  help:
    template: |
      cfpt moves a treatment policy from one hospital to another, from logs alone.
      It is research software, not for treating patients.

        cfpt [key=value ...]       one setting, or experiment=NAME
        cfpt -m key=a,b ...        a sweep; run it again to resume; rank_by=fqe ranks it from the logs
        cfpt check LOG [SOURCE]    say how a log is read, and fit nothing
        cfpt ui                    compare runs in the MLflow UI
        cfpt rerun DIR [key=value] repeat or extend a run from its folder
        cfpt report DIR            redraw a run's figures from its saved results
        cfpt sync DIR              send MLflow the results that it missed
        cfpt export LOG OUT ...    save a source hospital's shareable summary
        cfpt example DIR [--raw]   write a small pair of example logs

      Keys for most runs. `cfpt --cfg job` prints all, and `cfpt env=logs --cfg job` those of logs.

        baseline=cfpt              the method; for your own logs try constant, regression, rule, latent
        w=0.8 eta=0.7 lambda=0.3   CFPT's weights; by default the paper's
        seed=0 seeds=10            the first seed, and how many
        experiment=table1          a ready table or figure; paper gives them all
        experiment=benchmark       rank the methods on 40 tasks; join=module.Class adds yours
        env=tabular, env=gymnasium your own simulator, as arrays or by its id
        print=true                 figures for a journal's page
        workers=2 vmap=4           processes, and seeds or points per call; chosen by default
        output_dir=outputs         where results go; tracking.enabled=false skips MLflow

      Your own logs:

        env=logs env.target.path=ours.csv
        env.source.path=theirs.csv        another hospital's log, if you have one
        env.columns.episode=id env.columns.state=[hr,bp]
        env.columns.action=drug env.columns.reward=outcome env.goal=high
        env.columns.cluster=clinic        groups whose patients are not independent
        env.randomised=true               the log is of a randomised trial
        env.forbid=FILE                   a table of what must not be given
        experiment=select                 choose the method from the logs
        experiment=sites                  compare the hospitals in env.columns.site

      Groups (group=option):

      $APP_CONFIG_GROUPS
