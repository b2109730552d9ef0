"""The hierarchy as a tensor train over the spin-orbitals, for several orbitals. See doc/method.md."""
