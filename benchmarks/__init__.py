import warnings

# The benchmarks keep the paper's peak, which is per realisation.
warnings.filterwarnings("ignore", "a TDMA slot exceeds the peak power", RuntimeWarning)
