"""Media that vary along one direction only, which need integrals and no mesh."""
