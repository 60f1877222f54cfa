"""From a source to `Trials`.

    sources, readers/     a source (files, MOABB, MNE objects, simulated data) -> `Recording`s
    preprocessing/        each `Recording` -> `Trials`, which are then merged
    loading               runs those two, through the `cache`; `jeeg.load` is here
    dataset               the loaded trials, as each learner asks for them
    new_data, streaming   files and live samples, preprocessed as a trained model's data were

`settings` has the `data.*` keys, and `purpose` what differs between training and prediction.
"""
