#!/bin/sh
# A paper's figures, each from one command. Run it in a folder with own_method.py and site.yaml.
set -e

# The rate against the power in dBm, for a method of your own and three baselines.
irs-torch sweep --vary power=20dBm:45dBm:5 --count 100 -o power.csv \
    --methods Proposed=own_method:aligned,quasi-newton,random,no-irs

# The rate against the number of elements, with a curve for each resolution of the phases.
irs-torch sweep --vary elements=16:64:16 --vary phase_bits=1,2,inf --count 100 -o bits.csv \
    --methods quasi-newton

# The rate against the number of Eves, each drawn within 5 m of one place on a site.
irs-torch sweep site.yaml --vary eves.0.count=1:4:1 --set eves.0.radius=5 --count 200 -o eves.csv \
    --methods Joint=joint,ignore-eve,no-irs

# A LaTeX table, and beside it the distribution of the rates.
irs-torch compare --outage-rate 2 --count 200 -o table.tex \
    --methods Proposed=own_method:aligned,quasi-newton,random,no-irs
