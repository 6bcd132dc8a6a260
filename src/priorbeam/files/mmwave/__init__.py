"""The `.cfg` files of TI's mmWave boards, read as the mmWave SDK's firmware reads them."""
