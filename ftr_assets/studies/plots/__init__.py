"""The plots of each study: `figures`, in the module of the study's name."""
