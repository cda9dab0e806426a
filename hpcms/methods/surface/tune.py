import os
P = lambda k, d: float(os.environ.get(k, d))
