"""Objectives, priors, and the steps that lower them."""
