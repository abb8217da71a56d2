from simsize.dashboard.app import Access as Access
