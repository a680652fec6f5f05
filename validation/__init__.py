"""The experiments of docs/validation.md. They use only the public interface of cmm_jax."""
