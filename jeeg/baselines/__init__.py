"""Classical decoders, as scikit-learn pipelines that take (trial, channel, sample) arrays.

A lower-case function such as `csp_lda` builds a pipeline. `jeeg.learners.registry` gives it its name, and its
arguments are the `model.*` config keys, except `sfreq` (the sampling rate in Hz) and `seed`, which jeeg
fills in. The classes are the pipelines' steps.

- `riemann`: CSP, MDM and xDAWN pipelines made of pyRiemann's steps;
- `bandpower`: filter banks, with CSP or the tangent space, for oscillations;
- `erp`: waveforms and xDAWN, for evoked responses and slow potentials;
- `ssvep`: TRCA and CCA, for flickering and coded stimuli;
- `spectra`, `features`, `rocket` and `minirocket`: general time-series features;
- `gain_invariant`: relative band power and connectivity, for new people;
- `regressors`: the counterpart of each pipeline for regression;
- `class_weights`: fitting any classifier with a weight for each class;
- `storage`: saving and loading without pickle.

A stored pipeline holds its steps' modules, class names and attribute names. Keep the attributes' names, and
list a class that is renamed or moved in `jeeg/compat.py`.
"""
