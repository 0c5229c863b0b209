Cortical patches and distances
------------------------------

``add_patch_info`` beside :func:`mne.add_source_space_distances`, on the fsaverage5 white
surface subdivided to 327,684 vertices, with 8,196 sources. Times are processor seconds
on one shared core, from one run (the best of five for patches alone).

==============  =======  =======  =========  ==================
Task            Ours     MNE      MNE/ours   Largest difference
==============  =======  =======  =========  ==================
Patches alone   0.29     0.31     1.1        2e-10 m
``--dist 7``    4.4      89       20         2e-18 m
``--dist inf``  44       404      9.3        5e-8 m
==============  =======  =======  =========  ==================

MNE's limit is along the surface, so to find every pair within 7 mm in space it was given
75 mm, the longest of those paths. With a limit of 7 mm it takes 1.4 times as long as we
do, finds 64% of the pairs, and gives no patches if a vertex lies farther than that from
every source. An individual's cortex is more folded than this template; none of full
resolution was timed.

.. code-block:: console

   $ python benchmarks/patch_info.py
