"""Checks of a design on fresh replicates, and tables of sizes under other assumptions."""
