Coregistration: accuracy
------------------------

Five minutes of an 8 Hz band are simulated on fsaverage5, for CTF 275, Neuromag and CTF 151
in turn, with the brain at 10 to 30 times the power of the noise. The sources lie between
the vertices that the fit is given, its skull is dented by 1 mm, and the channels' gains are
1% off. The error is the cortex's mean distance from its true place, 3 to 8 mm at the start.
The table gives it where the search ends; a fit that is not accepted keeps its start.

==========================  ====================  =======  =======  ========
Case                        Option                Median   Worst    Accepted
==========================  ====================  =======  =======  ========
Default, with a BEM                               0.8 mm   1.9 mm   17 of 18
Default, Nolte's model      ``--model nolte``     1.3 mm   2.0 mm   9 of 9
Default, a sphere           ``--model sphere``    3.4 mm   7.0 mm   0 of 9
SAM's score, with a BEM     ``--method sam``      9.7 mm   15.3 mm  2 of 9
Wrong cortex: 6 mm warp     ``--cortex warped``   3.2 mm   4.8 mm   0 of 9
Wrong cortex: mirror image  ``--cortex flipped``  3.0 mm   4.6 mm   1 of 9
==========================  ====================  =======  =======  ========

Every accepted fit ended nearer to the truth than it began. With a BEM, the truth lay within
one standard error on 65% of axes and within two on 93%; a normal error gives 68% and 95%.
With Nolte's model the error in height is about three times the stated one.

.. code-block:: console

   $ python benchmarks/coreg_accuracy.py
   $ python benchmarks/coreg_accuracy.py --cases 9 --method sam

Coregistration: a real subject
------------------------------

The data are 27 s of baseline from MNE's sample subject, and the search starts at the fit
of the head shape, which is itself uncertain. The margin is how far the true normals beat
shuffled ones; a fit needs 0.02.

=======================================  ============  ==============  ========
Data                                     Ends away by  Margin          Verdict
=======================================  ============  ==============  ========
Real, without an empty room              4.0 mm        -0.031 ± 0.001  declined
Real, with one                           4.7 mm        -0.022 ± 0.005  declined
The same, gradiometers only              4.2 mm        -0.003 ± 0.004  declined
The same, all channels, SAM's score      5.6 mm        -0.023 ± 0.007  declined
The real empty room as data              7.0 mm        -0.101 ± 0.077  declined
Simulated on this cortex, in this room   1.6 mm        0.048 ± 0.004   accepted
=======================================  ============  ==============  ========

No noise model that we tried makes the true normals win on these data. As much simulated
data does suffice, so the real recording differs from the model in some way that we have
not found. It is unknown whether a longer one would do.

.. code-block:: console

   $ python benchmarks/coreg_real.py

Coregistration: speed
---------------------

A fit of 20,484 vertices to five minutes of CTF 275 data, read from disk and with the guard,
takes 10 s with ``n_jobs=2``, and allocates at most 385 MB. That is 0.55 of the processor time
of one ``make_forward_solution`` for the same cortex. SAM's score takes under a minute on one
core in the simulations above; NIH reports 18 to 24 hours for its own program.

.. code-block:: console

   $ python benchmarks/coreg_speed.py --n-jobs 2
