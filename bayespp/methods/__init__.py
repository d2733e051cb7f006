"""The methods that come with bayespp. Each follows the protocol of `engine`."""
