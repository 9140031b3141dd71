# Made by `make dvc.yaml` from the presets in conf/experiment.
stages:
  convergence:
    cmd: python -m pipeline.checkout run experiment=convergence seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/convergence.yaml
    - conf/experiment/cmtve.yaml
    - conf/filter/default.yaml
    - conf/filter/paper.yaml
    - conf/model/circuit.yaml
    - conf/model/linear.yaml
    - conf/model/seir.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/convergence_linear_paper.zarr
    - results/stores/convergence_linear_default.zarr
    - results/stores/convergence_circuit_paper.zarr
    - results/stores/convergence_circuit_default.zarr
    - results/stores/convergence_toggle_paper.zarr
    - results/stores/convergence_toggle_default.zarr
    - results/stores/convergence_seir_paper.zarr
    - results/stores/convergence_seir_default.zarr
  exact05:
    cmd: python -m pipeline.checkout run experiment=exact05 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/exact05.yaml
    - conf/experiment/posterior.yaml
    - conf/problem/circuit_rates.yaml
    - conf/filter/exact.yaml
    - conf/model/circuit.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/exact05_c1.zarr
    - results/stores/exact05_c2.zarr
  exact07:
    cmd: python -m pipeline.checkout run experiment=exact07 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/exact07.yaml
    - conf/experiment/posterior.yaml
    - conf/problem/toggle_slow.yaml
    - conf/filter/exact.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/exact07_alpha1.zarr
    - results/stores/exact07_alpha2.zarr
  exact09:
    cmd: python -m pipeline.checkout run experiment=exact09 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/exact09.yaml
    - conf/experiment/posterior.yaml
    - conf/problem/toggle_fast.yaml
    - conf/filter/exact.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/exact09_alpha1.zarr
    - results/stores/exact09_alpha2.zarr
  fig01:
    cmd: python -m pipeline.checkout run experiment=fig01 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig01.yaml
    - conf/experiment/cmtve.yaml
    - conf/filter/paper.yaml
    - conf/model/linear.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig01.zarr
  fig02:
    cmd: python -m pipeline.checkout run experiment=fig02 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig02.yaml
    - conf/experiment/point_error.yaml
    - conf/filter/paper.yaml
    - conf/model/linear.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig02.zarr
  fig03:
    cmd: python -m pipeline.checkout run experiment=fig03 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig03.yaml
    - conf/experiment/point_error.yaml
    - conf/filter/paper.yaml
    - conf/model/linear.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig03_c2.zarr
  fig04:
    cmd: python -m pipeline.checkout run experiment=fig04 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig04.yaml
    - conf/experiment/tracking.yaml
    - conf/filter/paper.yaml
    - conf/model/circuit.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig04_D.zarr
  fig05:
    cmd: python -m pipeline.checkout run experiment=fig05 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig05.yaml
    - conf/experiment/posterior.yaml
    - conf/problem/circuit_rates.yaml
    - conf/filter/paper.yaml
    - conf/model/circuit.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig05_c1.zarr
    - results/stores/fig05_c2.zarr
  fig06:
    cmd: python -m pipeline.checkout run experiment=fig06 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig06.yaml
    - conf/experiment/tracking.yaml
    - conf/filter/paper.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig06.zarr
  fig07:
    cmd: python -m pipeline.checkout run experiment=fig07 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig07.yaml
    - conf/experiment/posterior.yaml
    - conf/problem/toggle_slow.yaml
    - conf/filter/paper.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig07_alpha1.zarr
    - results/stores/fig07_alpha2.zarr
  fig08:
    cmd: python -m pipeline.checkout run experiment=fig08 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig08.yaml
    - conf/experiment/sample_paths.yaml
    - conf/filter/paper.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig08_slow.zarr
    - results/stores/fig08_fast.zarr
  fig09:
    cmd: python -m pipeline.checkout run experiment=fig09 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig09.yaml
    - conf/experiment/posterior.yaml
    - conf/problem/toggle_fast.yaml
    - conf/filter/paper.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig09_alpha1.zarr
    - results/stores/fig09_alpha2.zarr
  fig10:
    cmd: python -m pipeline.checkout run experiment=fig10 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig10.yaml
    - conf/experiment/tracking.yaml
    - conf/filter/paper.yaml
    - conf/model/seir.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig10_hidden.zarr
  fig11:
    cmd: python -m pipeline.checkout run experiment=fig11 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig11.yaml
    - conf/experiment/point_error.yaml
    - conf/filter/paper.yaml
    - conf/model/seir.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig11_hidden.zarr
  fig12:
    cmd: python -m pipeline.checkout run experiment=fig12 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig12.yaml
    - conf/experiment/point_error.yaml
    - conf/filter/paper.yaml
    - conf/model/seir.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig12_kappa.zarr
  fig13:
    cmd: python -m pipeline.checkout run experiment=fig13 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/fig13.yaml
    - conf/experiment/past_state.yaml
    - conf/filter/paper.yaml
    - conf/model/seir.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/fig13_E.zarr
  floors:
    cmd: python -m pipeline.checkout run experiment=floors seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/floors.yaml
    - conf/experiment/point_error.yaml
    - conf/problem/six_problems.yaml
    - conf/filter/default.yaml
    - conf/model/circuit.yaml
    - conf/model/linear.yaml
    - conf/model/seir.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/floors_linear.zarr
    - results/stores/floors_circuit.zarr
    - results/stores/floors_toggle.zarr
    - results/stores/floors_seir.zarr
    - results/stores/floors_linear_c2.zarr
    - results/stores/floors_seir_kappa.zarr
  infer07:
    cmd: python -m pipeline.checkout run experiment=infer07 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/infer07.yaml
    - conf/experiment/posterior.yaml
    - conf/filter/infer.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/infer07_alpha1.zarr
  infer_c2:
    cmd: python -m pipeline.checkout run experiment=infer_c2 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/infer_c2.yaml
    - conf/experiment/calibration.yaml
    - conf/filter/infer.yaml
    - conf/model/linear.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/infer_c2_linear_c2.zarr
  snapshots:
    cmd: python -m pipeline.checkout run experiment=snapshots seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/snapshots.yaml
    - conf/experiment/point_error.yaml
    - conf/filter/default.yaml
    - conf/model/circuit.yaml
    - conf/model/linear.yaml
    - conf/model/seir.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/snapshots_linear_10.zarr
    - results/stores/snapshots_linear_2p5.zarr
    - results/stores/snapshots_linear_0p5.zarr
    - results/stores/snapshots_linear_0p1.zarr
    - results/stores/snapshots_linear_continuous.zarr
    - results/stores/snapshots_circuit_2.zarr
    - results/stores/snapshots_circuit_0p5.zarr
    - results/stores/snapshots_circuit_0p1.zarr
    - results/stores/snapshots_circuit_0p025.zarr
    - results/stores/snapshots_circuit_continuous.zarr
    - results/stores/snapshots_seir_20.zarr
    - results/stores/snapshots_seir_5.zarr
    - results/stores/snapshots_seir_1.zarr
    - results/stores/snapshots_seir_0p25.zarr
    - results/stores/snapshots_seir_continuous.zarr
  table1:
    cmd: python -m pipeline.checkout run experiment=table1 seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/table1.yaml
    - conf/experiment/resampling_table.yaml
    - conf/problem/six_problems.yaml
    - conf/filter/paper.yaml
    - conf/model/circuit.yaml
    - conf/model/linear.yaml
    - conf/model/seir.yaml
    - conf/model/toggle.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/table1_linear.zarr
    - results/stores/table1_circuit.zarr
    - results/stores/table1_toggle.zarr
    - results/stores/table1_seir.zarr
    - results/stores/table1_linear_c2.zarr
    - results/stores/table1_seir_kappa.zarr
  tau_leaping:
    cmd: python -m pipeline.checkout run experiment=tau_leaping seed=${seed} scale=${scale} trials=${trials} particles=${particles} out=results report=false
    deps:
    - conf/experiment/tau_leaping.yaml
    - conf/experiment/step_size.yaml
    - conf/filter/default.yaml
    - conf/model/abundant.yaml
    - conf/config.yaml
    - conf/scale/${scale}.yaml
    - crnpf/__init__.py
    - crnpf/analysis
    - crnpf/api
    - crnpf/base
    - crnpf/engines
    - crnpf/formats
    - crnpf/inference
    - crnpf/kernels
    - crnpf/measures.py
    - crnpf/model
    - crnpf/observations
    - crnpf/problem
    - crnpf/results
    - crnpf/vector
    - crnpf/version.py
    - pipeline/kinds
    - pipeline/trials
    - pipeline/config
    - pipeline/store
    outs:
    - results/stores/tau_leaping.zarr
  report:
    cmd: python -m pipeline.checkout report results
    deps:
    - results/stores/convergence_linear_paper.zarr
    - results/stores/convergence_linear_default.zarr
    - results/stores/convergence_circuit_paper.zarr
    - results/stores/convergence_circuit_default.zarr
    - results/stores/convergence_toggle_paper.zarr
    - results/stores/convergence_toggle_default.zarr
    - results/stores/convergence_seir_paper.zarr
    - results/stores/convergence_seir_default.zarr
    - results/stores/exact05_c1.zarr
    - results/stores/exact05_c2.zarr
    - results/stores/exact07_alpha1.zarr
    - results/stores/exact07_alpha2.zarr
    - results/stores/exact09_alpha1.zarr
    - results/stores/exact09_alpha2.zarr
    - results/stores/fig01.zarr
    - results/stores/fig02.zarr
    - results/stores/fig03_c2.zarr
    - results/stores/fig04_D.zarr
    - results/stores/fig05_c1.zarr
    - results/stores/fig05_c2.zarr
    - results/stores/fig06.zarr
    - results/stores/fig07_alpha1.zarr
    - results/stores/fig07_alpha2.zarr
    - results/stores/fig08_slow.zarr
    - results/stores/fig08_fast.zarr
    - results/stores/fig09_alpha1.zarr
    - results/stores/fig09_alpha2.zarr
    - results/stores/fig10_hidden.zarr
    - results/stores/fig11_hidden.zarr
    - results/stores/fig12_kappa.zarr
    - results/stores/fig13_E.zarr
    - results/stores/floors_linear.zarr
    - results/stores/floors_circuit.zarr
    - results/stores/floors_toggle.zarr
    - results/stores/floors_seir.zarr
    - results/stores/floors_linear_c2.zarr
    - results/stores/floors_seir_kappa.zarr
    - results/stores/infer07_alpha1.zarr
    - results/stores/infer_c2_linear_c2.zarr
    - results/stores/snapshots_linear_10.zarr
    - results/stores/snapshots_linear_2p5.zarr
    - results/stores/snapshots_linear_0p5.zarr
    - results/stores/snapshots_linear_0p1.zarr
    - results/stores/snapshots_linear_continuous.zarr
    - results/stores/snapshots_circuit_2.zarr
    - results/stores/snapshots_circuit_0p5.zarr
    - results/stores/snapshots_circuit_0p1.zarr
    - results/stores/snapshots_circuit_0p025.zarr
    - results/stores/snapshots_circuit_continuous.zarr
    - results/stores/snapshots_seir_20.zarr
    - results/stores/snapshots_seir_5.zarr
    - results/stores/snapshots_seir_1.zarr
    - results/stores/snapshots_seir_0p25.zarr
    - results/stores/snapshots_seir_continuous.zarr
    - results/stores/table1_linear.zarr
    - results/stores/table1_circuit.zarr
    - results/stores/table1_toggle.zarr
    - results/stores/table1_seir.zarr
    - results/stores/table1_linear_c2.zarr
    - results/stores/table1_seir_kappa.zarr
    - results/stores/tau_leaping.zarr
    - crnpf/measures.py
    - crnpf/plots
    - pipeline/store
    - pipeline/views
    - pipeline/report
    outs:
    - results/figures:
        cache: false
    - results/tables:
        cache: false
    - results/README.md:
        cache: false
    - results/scorecard.json:
        cache: false
    metrics:
    - results/metrics.json:
        cache: false
