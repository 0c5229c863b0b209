Realignment: speed
------------------

Ten minutes of 306 channels at 1 kHz are held in memory, and moved by 10 mm. Times are the
least of seven, taken in turns.

=====================================  ======  ====================  ======================
Job                                    Time    Times the product     Speed-up over the peer
=====================================  ======  ====================  ======================
Bare float64 matrix product            1.31 s
``op.apply``                           1.54 s  1.18                  4.9
``realign``, which builds and applies  1.74 s  1.33                  4.4
``maxwell_filter(destination=...)``    7.62 s
=====================================  ======  ====================  ======================

Building an operator takes 0.28 s, and ``mne_realign --help`` 0.09 s. The command streams:
its peak memory is 172 MB for those ten minutes, and 217 MB for a hundred.

.. code-block:: console

   $ python benchmarks/realign_speed.py

Movement within a run
---------------------

A hundred cortical dipoles of the sample subject are simulated at 1 kHz, along a real trace
of 16 s. For the longer time, the trace is repeated.

================================  =====  ==============  ===============
Method                            Error  Time for 16 s   Time for 130 s
================================  =====  ==============  ===============
Nothing                           33.3%
Default                           3.6%   1.0 s (1.1 s)   5.5 s (6.5 s)
With a BEM                        3.4%   1.0 s (1.0 s)   6.3 s (7.9 s)
``maxwell_filter(head_pos=...)``  13.1%  30.1 s (5.0 s)  247 s (37.6 s)
================================  =====  ==============  ===============

The times in brackets are with ``OMP_NUM_THREADS=1``, which suits ``maxwell_filter`` far
better on this machine. So ours is 30 to 45 times as fast with NumPy's default threads, and
4.6 to 5.8 times as fast on one thread.

.. code-block:: console

   $ python benchmarks/realign_movement.py
