"""Stages that continue edges and shading into the damage."""
